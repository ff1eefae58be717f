//! Carries what the worker has not written yet over a clean shutdown.

use std::ffi::CStr;
use std::fs;

use super::memory::{self, COLUMNS, Usage};
use crate::pg::shared::{self, Segment};
use crate::pg::{Code, Error};

/// In the data directory, which is every server process's working directory.
const PATH: &str = "pg_stat/pg_statkeeper.stat";
const DRAFT: &str = "pg_stat/pg_statkeeper.tmp";
/// Change it with the layout of [`Usage`].
const FORMAT: &[u8] = b"statkeeper columns 1\n";

/// Takes no memory of its own. Register it after [`COLUMNS`], which it fills.
pub static DUMP_FILE: DumpFile = DumpFile;

pub struct DumpFile;

impl Segment for DumpFile {
    fn name(&self) -> &'static CStr {
        c"statkeeper_columns_file"
    }

    fn bytes(&self) -> usize {
        0
    }

    fn create(&self) {
        load();
        shared::at_clean_shutdown(save);
    }
}

fn load() {
    let Ok(content) = fs::read(PATH) else { return };
    match content.strip_prefix(FORMAT).and_then(|body| postcard::from_bytes::<Vec<Usage>>(body).ok()) {
        Some(saved) => saved.iter().for_each(memory::insert),
        None => Error::new(Code::ERRCODE_DATA_CORRUPTED, format!("ignoring invalid data in file \"{PATH}\"")).log(),
    }
    // Left in place it would get into base backups, and be read again after a crash.
    if let Err(error) = fs::remove_file(PATH) {
        Error::new(Code::ERRCODE_IO_ERROR, format!("could not remove file \"{PATH}\": {error}")).log();
    }
}

fn save() {
    let mut unwritten = Vec::new();
    // After an immediate shutdown a dead process may still hold the lock.
    COLUMNS.try_write(|entries| {
        entries.for_each(|key, entry| unwritten.extend((!entry.is_written()).then(|| entry.usage(key))));
    });
    if unwritten.is_empty() {
        return;
    }
    let content = postcard::to_extend(&unwritten, FORMAT.to_vec()).map_err(std::io::Error::other);
    if let Err(error) = content.and_then(|content| fs::write(DRAFT, content)).and_then(|()| fs::rename(DRAFT, PATH)) {
        Error::new(Code::ERRCODE_IO_ERROR, format!("could not write file \"{PATH}\": {error}")).log();
    }
}
