//! Misestimates on their way from backends to the worker. A backend never waits for the lock.

use std::collections::BTreeSet;

use crate::pg::{Oid, SharedMap, Timestamp, catalog};
use crate::plan::misestimate::{Extent, Miss};

/// The bytes of a description.
pub const CAPACITY: usize = 2000;
/// So that a flood on one table leaves room for the others.
const PER_TABLE: u32 = 32;
/// How long, in microseconds, the report of a scan that is still running waits for the final count.
const PATIENCE: u64 = 2_000_000;
/// A lock is held for microseconds, so a few more tries nearly always get one.
const TRIES: usize = 100;

/// By database, table and place. A report without a table only calls the worker.
///
/// The second is for when the first one's lock is taken, which lasts long if its holder loses the CPU meanwhile.
pub static INBOXES: [SharedMap<3, Report>; 2] =
    [SharedMap::new(c"statkeeper_misestimates", || 320), SharedMap::new(c"statkeeper_misestimates_spare", || 64)];

#[derive(Clone, Copy)]
pub struct Report {
    description: [u8; CAPACITY],
    length: usize,
    pub miss: Miss,
    pub times: u32,
    /// When the last statement that saw it began.
    pub seen_at: Timestamp,
    posted_at: Timestamp,
}

impl Report {
    fn new(bytes: &[u8], miss: Miss) -> Self {
        let mut description = [0; CAPACITY];
        description[..bytes.len()].copy_from_slice(bytes);
        let (times, seen_at) = (u32::from(miss.extent != Extent::SoFar), Timestamp::statement_start());
        Self { description, length: bytes.len(), miss, times, seen_at, posted_at: Timestamp::now() }
    }

    pub fn description(&self) -> &[u8] {
        &self.description[..self.length]
    }

    fn is_ready(&self, now: Timestamp) -> bool {
        self.miss.extent != Extent::SoFar || now.0.abs_diff(self.posted_at.0) > PATIENCE
    }
}

pub fn post(table: Oid, description: &[u8], miss: Miss) {
    let report = Report::new(description, miss);
    let database = catalog::database().to_u32();
    let keys: Vec<_> = (0..PER_TABLE).map(|place| [database, table.to_u32(), place]).collect();
    INBOXES.iter().cycle().take(TRIES).find_map(|inbox| {
        inbox.try_write(|inbox| {
            let mut least = (miss.gap(), None);
            for key in &keys {
                let Some(held) = inbox.get_mut(key) else {
                    inbox.entry(key, report);
                    return;
                };
                if held.description() == description {
                    if miss.extent != Extent::SoFar {
                        *held = Report { times: held.times.saturating_add(1), ..report };
                    }
                    return;
                }
                if held.miss.gap() < least.0 {
                    least = (held.miss.gap(), Some(key));
                }
            }
            inbox.count_dropped();
            if let Some(held) = least.1.and_then(|key| inbox.get_mut(key)) {
                *held = report;
            }
        })
    });
}

/// Makes this database pending, though it has no reports.
pub fn call_worker() {
    let report = Report::new(&[], Miss { estimated: 0.0, actual: 0.0, extent: Extent::Whole });
    let key = [catalog::database().to_u32(), Oid::INVALID.to_u32(), 0];
    INBOXES.iter().any(|inbox| inbox.write(|inbox| inbox.entry(&key, report).is_some()));
}

/// Takes this database's reports out.
pub fn collect() -> Vec<(Oid, Report)> {
    let (database, now, mut reports) = (catalog::database().to_u32(), Timestamp::now(), Vec::new());
    retain(|key, report| {
        let take = key[0] == database && report.is_ready(now);
        reports.extend(take.then(|| (key[1].into(), *report)));
        !take
    });
    reports
}

pub fn pending_databases() -> Vec<Oid> {
    let (now, mut databases) = (Timestamp::now(), BTreeSet::new());
    for inbox in &INBOXES {
        inbox.read(|inbox| inbox.for_each(|key, report| databases.extend(report.is_ready(now).then_some(key[0]))));
    }
    databases.into_iter().map(Oid::from).collect()
}

/// For a database that is gone, or that no longer has the extension.
pub fn forget_database(database: Oid) {
    retain(|key, _| key[0] != database.to_u32());
}

fn retain(mut keep: impl FnMut(&[u32; 3], &mut Report) -> bool) {
    INBOXES.iter().for_each(|inbox| inbox.write(|inbox| inbox.retain(&mut keep)));
}
