//! Moving one server's clock with libfaketime. The machine's clock is never touched.

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use crate::cluster::Cluster;

fn libfaketime() -> PathBuf {
    let architectures = fs::read_dir("/usr/lib").into_iter().flatten().flatten().map(|entry| entry.path());
    let folders = architectures.chain(["/usr/lib".into(), "/usr/lib64".into()]);
    let mut candidates = folders.map(|folder| folder.join("faketime/libfaketime.so.1"));
    candidates.find(|path| path.exists()).expect("libfaketime is installed")
}

impl Cluster {
    /// Sets the server's wall clock this many seconds from the real time. Its monotonic clock runs on.
    pub fn shift_clock(&self, seconds: i64) {
        assert!(self.recipe.fake_clock, "the cluster was built without fake_clock()");
        // By rename, so that no process reads half a file.
        let draft = self.folder().join("clock.new");
        fs::write(&draft, format!("{seconds:+}\n"))
            .and_then(|()| fs::rename(draft, self.clock_file()))
            .expect("a clock file");
    }

    fn clock_file(&self) -> PathBuf {
        self.folder().join("clock")
    }

    pub(crate) fn clock_environment(&self) -> Vec<(&str, OsString)> {
        if !self.recipe.fake_clock {
            return Vec::new();
        }
        if !self.clock_file().exists() {
            self.shift_clock(0);
        }
        vec![
            ("LD_PRELOAD", libfaketime().into()),
            ("FAKETIME_TIMESTAMP_FILE", self.clock_file().into()),
            ("FAKETIME_NO_CACHE", "1".into()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ]
    }
}
