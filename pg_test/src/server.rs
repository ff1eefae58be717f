//! A staged copy of the server's programs, and the user that runs them.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{LazyLock, Mutex, PoisonError};

use tempfile::TempDir;

/// The user and group to switch to, because the server refuses to run as root.
static OWNER: LazyLock<Option<(u32, u32)>> = LazyLock::new(|| {
    let id = |which| output(Command::new("id").args([which, "nobody"])).trim().parse().expect("id prints a number");
    rustix::process::geteuid().is_root().then(|| (id("-u"), id("-g")))
});

/// A private installation of PostgreSQL with the extension in it.
#[derive(Clone, Debug)]
pub struct Server {
    root: PathBuf,
}

impl Server {
    /// The server under test.
    pub fn staged() -> Self {
        Self::named_by("STATKEEPER_SERVER").expect("STATKEEPER_SERVER is not set: run this through make")
    }

    /// The server that `pg_upgrade` moves to: the newest under `make test-all`, or else the one under test.
    pub(crate) fn upgrade_target() -> Self {
        Self::named_by("STATKEEPER_UPGRADE_SERVER").unwrap_or_else(Self::staged)
    }

    fn named_by(variable: &str) -> Option<Self> {
        std::env::var_os(variable).map(|root| Self { root: root.into() })
    }

    pub fn major(&self) -> u32 {
        let version = self.pg_config("--version");
        let digits = version.split(|c: char| !c.is_ascii_digit()).find(|word| !word.is_empty());
        digits.and_then(|digits| digits.parse().ok()).expect("pg_config prints a version")
    }

    /// What `pg_config` prints for an option such as `--sharedir`.
    pub fn pg_config(&self, option: &str) -> String {
        output(Command::new(self.program("pg_config")).arg(option)).trim().to_owned()
    }

    /// Whether it gives every column the option `pg_attver`, as 15.20 does and 18.6 does not.
    pub(crate) fn versions_columns(&self) -> bool {
        let program = fs::read(self.program("postgres")).expect("the server can be read");
        program.windows(9).any(|word| word == b"pg_attver")
    }

    pub fn bin(&self) -> PathBuf {
        self.root.join("bin")
    }

    /// One of the server's programs, or else the bare name, to be found on `PATH`.
    pub(crate) fn program(&self, name: &str) -> PathBuf {
        Some(self.bin().join(name)).filter(|path| path.exists()).unwrap_or_else(|| name.into())
    }

    /// A data directory to copy. `initdb` runs once for each set of options.
    pub(crate) fn template(&self, options: &[String]) -> PathBuf {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let mut hasher = DefaultHasher::new();
        options.hash(&mut hasher);
        let template = self.root.join(format!("initdb-{:x}", hasher.finish()));
        if !template.exists() {
            let fresh = owned_folder(&self.root);
            // Checksums are the default from 18 on, and pg_upgrade needs both sides to agree.
            let always = ["--username=postgres", "--auth=trust", "--no-sync", "--data-checksums", "data"];
            output(unprivileged(self.program("initdb"), fresh.path()).args(options).args(always));
            // Another process may have been quicker, and its result is as good.
            let renamed = fs::rename(fresh.path(), &template);
            assert!(template.exists(), "could not keep the result of initdb: {renamed:?}");
        }
        template.join("data")
    }
}

/// A temporary folder that the servers' user owns and nobody else can enter.
pub(crate) fn owned_folder(parent: &Path) -> TempDir {
    let folder =
        tempfile::Builder::new().prefix("cluster-").permissions(Permissions::from_mode(0o700)).tempdir_in(parent);
    let folder = folder.unwrap_or_else(|error| panic!("could not make a folder in {}: {error}", parent.display()));
    if let Some((user, group)) = *OWNER {
        chown(folder.path(), Some(user), Some(group)).expect("root can give a folder away");
    }
    folder
}

/// A command for the servers' user, free of any `PG*` variable that could point it at another cluster.
pub(crate) fn unprivileged(program: impl AsRef<OsStr>, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .envs(["PATH", "LD_LIBRARY_PATH"].iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
    command.env("HOME", folder).env("TMPDIR", folder).current_dir(folder).stdin(Stdio::null());
    if let Some((user, group)) = *OWNER {
        command.uid(user).gid(group);
    }
    command
}

/// The standard output of a command that must succeed.
#[track_caller]
pub(crate) fn output(command: &mut Command) -> String {
    let done = match command.output() {
        Ok(done) => done,
        Err(error) => panic!("could not run {command:?}: {error}"),
    };
    let printed = String::from_utf8_lossy(&done.stdout).into_owned();
    assert!(done.status.success(), "{command:?}: {}\n{printed}{}", done.status, String::from_utf8_lossy(&done.stderr));
    printed
}
