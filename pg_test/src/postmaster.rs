//! Starting, stopping and crashing a cluster.

use std::fs::{self, OpenOptions};
use std::process::Child;
use std::sync::{MutexGuard, PoisonError};
use std::time::Duration;

use rustix::process::Signal;

use crate::cluster::Cluster;
use crate::log;
use crate::process::Process;
use crate::wait::poll;

/// The line of `postmaster.pid` that says whether connections are accepted.
const STATUS_LINE: usize = 7;

#[derive(Default)]
pub(crate) struct Processes {
    postmaster: Option<Child>,
    /// Those that the caller crashed on purpose.
    killed: Vec<Process>,
}

fn process(child: &Child) -> Process {
    Process(child.id().cast_signed())
}

impl Cluster {
    fn processes(&self) -> MutexGuard<'_, Processes> {
        self.processes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn is_running(&self) -> bool {
        self.processes().postmaster.is_some()
    }

    pub fn postmaster(&self) -> Process {
        process(self.processes().postmaster.as_ref().expect("the server is running"))
    }

    /// CPU time of all the server's processes since it started, those that have ended included.
    pub fn cpu_time(&self) -> Duration {
        let postmaster = self.postmaster();
        loop {
            let children = postmaster.children();
            let total = children.iter().chain([&postmaster]).map(|process| process.cpu_time()).sum();
            // A child that ended meanwhile may have been counted twice, or not at all.
            if postmaster.children() == children {
                return total;
            }
        }
    }

    /// Returns once the server accepts connections.
    #[track_caller]
    pub fn start(&self) {
        assert!(self.try_start(), "the server did not start");
    }

    /// Whether the server came up. If it did not, [`Self::log`] says why.
    pub fn try_start(&self) -> bool {
        assert!(!self.is_running(), "the server is already running");
        let log = OpenOptions::new().create(true).append(true).open(log::path(self.folder())).expect("a log file");
        let mut command = self.command("postgres");
        command.arg("-D").arg(self.data()).arg("-k").arg(self.folder());
        command.envs(self.clock_environment()).envs(self.recipe.environment.clone());
        command.stdout(log.try_clone().expect("a second handle on the log")).stderr(log);
        self.processes().postmaster = Some(command.spawn().expect("the server's program can be run"));
        let postmaster = self.postmaster();
        let started = poll(|| !postmaster.is_alive() || self.is_ready(postmaster)) && postmaster.is_alive();
        if !started {
            self.kill();
        }
        started
    }

    fn is_ready(&self, postmaster: Process) -> bool {
        let file = fs::read_to_string(self.data().join("postmaster.pid")).unwrap_or_default();
        let lines: Vec<&str> = file.lines().map(str::trim).collect();
        lines.get(STATUS_LINE) == Some(&"ready") && lines[0].parse() == Ok(postmaster.0)
    }

    /// A clean shutdown, in fast mode.
    #[track_caller]
    pub fn stop(&self) {
        assert!(self.end(Signal::INT), "the server did not shut down cleanly");
    }

    #[track_caller]
    pub fn restart(&self) {
        self.stop();
        self.start();
    }

    /// Kills every process of the server, as a power cut would. [`Self::start`] then recovers.
    pub fn kill(&self) {
        let mut postmaster = self.processes().postmaster.take().expect("the server is running");
        // Stopped, it can neither fork more children nor report their deaths.
        process(&postmaster).signal(Signal::STOP);
        let children = process(&postmaster).children();
        children.iter().for_each(|child| child.signal(Signal::KILL));
        postmaster.kill().and_then(|()| postmaster.wait()).expect("a child can be killed");
        poll(|| !children.iter().any(|child| child.is_alive()));
    }

    /// Kills one of the server's processes, and waits until the server has recovered from that crash.
    #[track_caller]
    pub fn crash(&self, victim: Process) {
        assert!(self.postmaster().children().contains(&victim), "{victim:?} is not a process of this server");
        let starts = || self.log().matches("database system is ready to accept").count();
        let before = starts();
        self.processes().killed.push(victim);
        victim.signal(Signal::KILL);
        assert!(poll(|| starts() > before), "the server did not recover");
    }

    /// Whether the signal made the server exit cleanly. It is gone either way.
    fn end(&self, signal: Signal) -> bool {
        let postmaster = self.postmaster();
        postmaster.signal(signal);
        if !poll(|| !postmaster.is_alive()) {
            self.kill();
        }
        self.processes().postmaster.take().is_some_and(|mut child| child.wait().is_ok_and(|status| status.success()))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", log::tail(self.folder()));
            if self.is_running() {
                self.end(Signal::QUIT);
            }
            return;
        }
        let crash = || log::crash(&self.log(), &self.processes().killed).map(String::from);
        // A fast shutdown can hang while the server restarts after a crash.
        let signal = if crash().is_some() { Signal::QUIT } else { Signal::INT };
        let clean = !self.is_running() || self.end(signal);
        let tail = log::tail(self.folder());
        if let Some(line) = crash() {
            panic!("the server crashed: {line}\n{tail}");
        }
        assert!(clean, "the server did not shut down cleanly\n{tail}");
    }
}
