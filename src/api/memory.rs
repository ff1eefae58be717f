//! The rows of `memory`: each piece of shared memory that can fill, under the name that a DBA knows it by.

use crate::pg::shared::{self, Room};

/// A segment's name without the prefix, the name that is shown, and the setting that sizes it. Any other segment is
/// shown under its own name, and has a fixed size.
const KNOWN: [(&str, &str, Option<&str>); 10] = [
    ("queue", "queue", Some("statkeeper.max_tables")),
    ("watch", "watched tables", Some("statkeeper.max_tables")),
    ("benefits", "benefits", Some("statkeeper.max_tables")),
    ("columns", "used columns", Some("statkeeper.max_columns")),
    ("cache", "cache", Some("statkeeper.cache_size")),
    ("samples", "samples", Some("statkeeper.sample_memory")),
    ("statements", "statements", Some("statkeeper.max_statements")),
    ("statement_details", "statement details", Some("statkeeper.max_statements")),
    ("misestimates", "misestimates inbox", None),
    ("misestimates_spare", "misestimates inbox", None),
];

struct Piece {
    name: String,
    setting: Option<&'static str>,
    room: Room,
    dropped: u64,
}

fn pieces() -> Vec<Piece> {
    let mut pieces: Vec<Piece> = Vec::new();
    for (segment, room) in shared::segments().iter().filter_map(|segment| Some((segment, segment.room()?))) {
        let own = segment.name().to_string_lossy();
        let own = own.trim_start_matches("statkeeper_");
        let known = KNOWN.iter().find(|(segment, ..)| *segment == own);
        let (name, setting) = known.map_or_else(|| (own.replace('_', " "), None), |it| (it.1.into(), it.2));
        match pieces.iter_mut().find(|piece| piece.name == name) {
            Some(piece) => {
                piece.room.used += room.used;
                piece.room.capacity += room.capacity;
                piece.dropped += segment.dropped();
            }
            None => pieces.push(Piece { name, setting, room, dropped: segment.dropped() }),
        }
    }
    pieces
}

crate::sql_function!(statkeeper_memory, |call| {
    let mut rows = call.rows();
    for Piece { name, setting, room: Room { used, capacity, unit }, dropped } in pieces() {
        rows.push(&[&name, &(used as i64), &(capacity as i64), &unit, &(dropped as i64), &setting]);
    }
});
