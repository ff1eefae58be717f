//! The kept plan that the present planning has chosen. A statement that a function plans meanwhile replaces it.

use std::cell::Cell;

use crate::pg::Global;
use crate::statements::store::Key;

static CHOICE: Global<Cell<(Key, Option<u16>)>> = Global::new(Cell::new((Key::NONE, None)));

pub fn set(key: Key, id: Option<u16>) {
    CHOICE.set((key, id));
}

pub fn get(key: Key) -> Option<u16> {
    let (planned, id) = CHOICE.get();
    id.filter(|_| planned == key)
}
