//! Carries the statements' records over a restart or a crash, in a file that is written now and then.

use std::ffi::CStr;
use std::fs::{self, File};
use std::io::{self, Write};

use super::record::Statement;
use super::store::{DETAIL_MASK, DETAILS, STATEMENTS};
use crate::pg::shared::{self, Segment};
use crate::pg::strings::Key;
use crate::pg::{Code, Error};
use crate::plan::Mixer;
use crate::settings;

/// In the data directory, which is every server process's working directory.
const PATH: &str = "pg_stat/pg_statkeeper_plans.stat";
const DRAFT: &str = "pg_stat/pg_statkeeper_plans.tmp";
/// The file holds records as they lie in memory, so no other version reads it.
const FORMAT: &str = concat!("statkeeper plans ", env!("CARGO_PKG_VERSION"), "\n");
/// The seconds of history that a crash loses at most, and fewer with a `naptime` below a second.
const INTERVAL: f64 = 120.0;

type Content = Vec<(Key, Statement, Vec<Option<Vec<u8>>>)>;

/// Takes no memory of its own. Register it after the statements and their details, which it fills.
pub static HISTORY_FILE: HistoryFile = HistoryFile;

pub struct HistoryFile;

impl Segment for HistoryFile {
    fn name(&self) -> &'static CStr {
        c"statkeeper_statements_file"
    }

    fn bytes(&self) -> usize {
        0
    }

    fn create(&self) {
        load();
        // After an immediate shutdown a dead process may still hold a lock. No other process is left to take one.
        shared::at_clean_shutdown(|| {
            if STATEMENTS.try_write(|_| ()).is_some() && DETAILS.is_idle() {
                save().unwrap_or_else(|error| complaint(error).log())
            }
        });
    }
}

/// When the launcher last looked, and what it saw then.
#[derive(Default)]
pub struct Saver {
    looked_at: Option<f64>,
    stamp: u64,
    has_failed: bool,
}

impl Saver {
    /// Writes nothing while no statement runs.
    pub fn save_if_due(&mut self, now: f64) {
        if (now - *self.looked_at.get_or_insert(now)).abs() < INTERVAL * settings::naptime().min(1.0) {
            return;
        }
        let mut stamp = 0u64;
        STATEMENTS.read(|all| all.for_each(|key, it| stamp = stamp.wrapping_add(Mixer::of((key, it.calls)))));
        self.looked_at = Some(now);
        if stamp != self.stamp {
            // A full disk is logged once, and tried again each time.
            let saved = save().map_err(|error| (!self.has_failed).then(|| complaint(error).log()));
            (self.has_failed, self.stamp) = (saved.is_err(), if saved.is_ok() { stamp } else { self.stamp });
        }
    }
}

fn detail_keys([database, role, high, low]: Key) -> impl Iterator<Item = Key> {
    (0..=DETAIL_MASK).map(move |detail| [database, role, high, low | detail])
}

fn complaint(error: io::Error) -> Error {
    Error::new(Code::ERRCODE_IO_ERROR, format!("could not write file \"{PATH}\": {error}"))
}

fn save() -> io::Result<()> {
    let mut content = Content::new();
    STATEMENTS.read(|all| all.for_each(|key, statement| content.push((*key, *statement, Vec::new()))));
    if content.is_empty() && !fs::exists(PATH)? {
        return Ok(());
    }
    for (key, _, details) in &mut content {
        details.extend(detail_keys(*key).map(|key| Some(DETAILS.get(&key, true)?.0)));
    }
    let body = postcard::to_stdvec(&content).map_err(io::Error::other)?;
    let mut draft = File::create(DRAFT)?;
    [FORMAT.as_bytes(), &Mixer::of(&body).to_le_bytes(), &body].iter().try_for_each(|part| draft.write_all(part))?;
    if crate::pg::cluster::syncs_files() {
        draft.sync_all()?;
    }
    fs::rename(DRAFT, PATH)
}

fn load() {
    let ignore = |why: String| {
        let message = format!("ignoring invalid data in file \"{PATH}\"");
        Error::new(Code::ERRCODE_DATA_CORRUPTED, message)
            .detail(format!("{why}. The history of plans starts anew."))
            .log()
    };
    let bytes = match fs::read(PATH) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return,
        Err(error) => return ignore(format!("It could not be read: {error}")),
    };
    let parts = bytes.strip_prefix(FORMAT.as_bytes()).and_then(|rest| rest.split_first_chunk());
    let body = parts.filter(|(checksum, body)| u64::from_le_bytes(**checksum) == Mixer::of(body));
    let Some(mut content) = body.and_then(|(_, body)| postcard::from_bytes::<Content>(body).ok()) else {
        return ignore("It is damaged, or from another version".into());
    };
    // There may be less room than there was.
    let last = content.iter().map(|(_, statement, _)| statement.seen_at).fold(0.0, f64::max);
    content.sort_by(|a, b| b.1.worth(last).total_cmp(&a.1.worth(last)));
    for (key, mut statement, details) in content {
        statement.compare_soon();
        if !STATEMENTS.write(|all| !all.is_full() && all.entry(&key, statement).is_some()) {
            break;
        }
        for (key, bytes) in detail_keys(key).zip(details) {
            bytes.inspect(|bytes| _ = DETAILS.put(&key, bytes, 0));
        }
    }
}
