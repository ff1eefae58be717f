//! The planner's figure that the count of an index's first column speaks for.

use super::count::Count;
use super::parts::Extent;
use crate::pg::statistic::{COMMON_VALUES, Key, Statistic};
use crate::pg::value::ValueType;
use crate::pg::{IndexShape, Lock, Relation, RelationKind, sql};
use crate::publish;
use crate::refresh::partial;

pub struct Target {
    pub key: Key,
    /// Whether the column has an `n_distinct` option.
    pub set_by_user: bool,
}

impl Target {
    /// None if the index covers only some rows, or tells values apart otherwise than the column's `=` does.
    pub fn of(table: &Relation, index: &IndexShape) -> Option<Self> {
        let inherited = table.kind() == RelationKind::Partitioned;
        let (owner, column) = match index.keys[0] {
            _ if index.partial => return None,
            0 if inherited => return None,
            0 => (index.oid, Relation::try_open(index.oid, Lock::Read).ok()?.column(1)?),
            number => (table.oid(), table.column(number)?),
        };
        let equality = ValueType::new(column.sql_type, column.collation).equal_operator();
        let option = if inherited { "n_distinct_inherited" } else { "n_distinct" };
        let set_by_user = sql::one(
            "SELECT EXISTS (SELECT FROM pg_options_to_table(a.attoptions)
                            WHERE option_name = $5 AND option_value !~ '^[-+]?[0.]+$')
             FROM pg_index i, pg_opclass class, pg_amop op, pg_attribute a
             WHERE i.indexrelid = $1 AND (a.attrelid, a.attnum) = ($2, $3) AND class.oid = i.indclass[0]
               AND op.amopfamily = class.opcfamily AND op.amopopr = $4 AND op.amopstrategy = 3
               AND (i.indcollation[0] = a.attcollation
                    OR NOT EXISTS (SELECT FROM pg_collation c
                                   WHERE c.oid IN (i.indcollation[0], a.attcollation) AND NOT collisdeterministic))",
            &[&index.oid, &owner, &column.number, &equality, &option],
        )?;
        Some(Self { key: Key::new(owner, column.number, inherited), set_by_user })
    }

    /// Writes the count if it is the better figure. A column without statistics gets it after its first analysis.
    pub(super) fn offer(&self, table: &Relation, count: &Count, now: &Extent) {
        let Some((statistic, stamp)) = self.key.read().zip(self.key.stamp()).filter(|_| !self.set_by_user) else {
            return;
        };
        let listed = statistic.slot(COMMON_VALUES).map_or(0, |slot| slot.values.len());
        if let Some(n_distinct) = count.improve(statistic.n_distinct, listed, &now.state, now.rows) {
            publish::write(table, [(self.key, Some(Statistic { n_distinct, ..statistic }))]);
            partial::carry_over(table, self.key, stamp);
        }
    }

    /// Writes a user's own figure, whatever is there.
    pub fn impose(&self, table: &Relation, n_distinct: f32) {
        // A width of zero has the planner go by the type.
        let blank = Statistic { null_frac: 0.0, width: 0, n_distinct, slots: Vec::new() };
        publish::write(table, [(self.key, Some(Statistic { n_distinct, ..self.key.read().unwrap_or(blank) }))]);
    }
}
