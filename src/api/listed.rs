//! The statements that the caller may see: those on record, and those that only their pins know of.

use std::collections::HashMap;

use crate::pg::{Oid, catalog, extension, text, visibility};
use crate::statements::local;
use crate::statements::record::Statement;
use crate::statements::store::{self, Key};
use crate::store::pins::{self, Pin};

pub struct Listed {
    pub id: i64,
    pub role: Oid,
    /// None for a pinned statement that has not run since a restore or a crash, or whose record was evicted.
    pub key: Option<Key>,
    pub statement: Statement,
    pub pin: Option<Pin>,
}

impl Listed {
    pub fn query(&self) -> Option<String> {
        let on_record = self.key.and_then(store::text).map(|it| text::from_server(&it));
        on_record.or_else(|| self.pin.as_ref()?.query.clone())
    }
}

pub fn all() -> Vec<Listed> {
    local::flush();
    let (mut pins, mut listed, mut seen) = (pins::all(), Vec::new(), HashMap::new());
    // Our views run queries of their own.
    let is_ours = |table| catalog::entry(table).is_some_and(|entry| Some(entry.schema) == extension::schema());
    let mut records = store::list(|_| true);
    // The statement that has run last gets a pin that fits several.
    records.sort_by(|a, b| b.1.seen_at.total_cmp(&a.1.seen_at));
    for (key, statement) in records {
        let at = pins.iter().position(|pin| pin.head.is_of(key.role, key.fingerprint, statement.signature));
        // A statement whose table is gone, as a temporary one soon is, will never run again.
        let is_alive = statement.tables().next().is_some_and(|table| catalog::entry(table).is_some());
        let is_news =
            is_alive && statement.history.latest().is_some() || statement.gain.is_worth_showing(&statement.plans);
        if at.is_some() || is_news && !statement.tables().all(is_ours) {
            let pin = at.map(|at| pins.swap_remove(at));
            listed.push(Listed { id: key.id(), role: key.role, key: Some(key), statement, pin });
        }
    }
    for pin in pins {
        let statement = Statement { seen_at: pin.set_at.seconds(), ..Statement::default() };
        listed.push(Listed { id: pin.head.id, role: pin.head.role, key: None, statement, pin: Some(pin) });
    }
    for Listed { statement, pin, .. } in listed.iter_mut().filter(|it| it.statement.tables().next().is_none()) {
        let tables = pin.iter().flat_map(|pin| pin.signature.tables());
        statement.tables.iter_mut().zip(tables).for_each(|(place, table)| *place = table.into());
    }
    listed.retain(|it| *seen.entry(it.role).or_insert_with(|| visibility::reads_searches(Some(it.role))));
    listed
}
