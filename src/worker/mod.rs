//! The launcher, and the workers that it starts in databases with something to do.

pub mod crew;
mod database;
mod dispatch;
mod job;
pub mod launcher;
mod look;
pub mod notice;
mod supervise;
mod sweep;
mod tasks;

use crate::pg::Timestamp;
use crate::settings;

pub fn now() -> f64 {
    Timestamp::now().seconds()
}

/// The seconds until `full_window` opens, in the launcher's time zone, which no database or role can override.
pub fn window_opens_in(now: f64) -> f64 {
    settings::full_window().map_or(0.0, |window| window.opens_in(now + crew::CREW.read(|crew| crew.utc_offset)))
}
