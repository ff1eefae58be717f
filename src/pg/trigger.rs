//! Functions that triggers call.

use pgrx::pg_sys::{self, Datum, Oid};

use super::sql::Row;
use super::{Call, Code, Encode, Error, nodes};

/// A statement's trigger has neither row.
pub struct Trigger<'a> {
    data: &'a pg_sys::TriggerData,
    pub old: Option<Row>,
    pub new: Option<Row>,
}

/// What a trigger function returns.
pub struct Verdict(pg_sys::HeapTuple);

impl Encode for Verdict {
    fn sql_type() -> Oid {
        pg_sys::TRIGGEROID
    }

    fn encode(&self) -> Option<Datum> {
        Some(self.0.into())
    }
}

impl Call {
    pub fn trigger(&self) -> Trigger<'_> {
        // SAFETY: the tag is checked before the cast. The data, its relation and its rows outlive the call.
        unsafe {
            let context = (*self.info).context;
            if nodes::tag(context) != pg_sys::NodeTag::T_TriggerData {
                Error::new(Code::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, "function must be called by a trigger")
                    .raise();
            }
            let data = &*context.cast::<pg_sys::TriggerData>();
            let descriptor = (*data.tg_relation).rd_att;
            let row = |tuple: pg_sys::HeapTuple| (!tuple.is_null()).then_some(Row { tuple, descriptor });
            let (old, new) = match data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
                pg_sys::TRIGGER_EVENT_INSERT => (None, row(data.tg_trigtuple)),
                _ => (row(data.tg_trigtuple), row(data.tg_newtuple)),
            };
            Trigger { data, old, new }
        }
    }
}

impl Trigger<'_> {
    /// Whether an UPDATE's SET list names the column at a position from 0. Only a statement's trigger is told.
    pub fn assigns(&self, position: usize) -> bool {
        let member = position as i32 + 1 - pg_sys::FirstLowInvalidHeapAttributeNumber;
        // SAFETY: the set is null or valid.
        unsafe { pg_sys::bms_is_member(member, self.data.tg_updatedcols) }
    }

    /// Counts the row as changed.
    pub fn accept(self) -> Verdict {
        Verdict(self.new.or(self.old).map_or(std::ptr::null_mut(), |row| row.tuple))
    }

    pub fn skip(self) -> Verdict {
        Verdict(std::ptr::null_mut())
    }
}
