//! `_pins`: the statements that a user has pinned to a plan or left to the server. Writers lock the row.

use crate::pg::{Oid, Timestamp, catalog, lookup, sql};
use crate::plan::{PlanTree, Signature};

/// What a planner needs to know of every row.
pub struct Head {
    pub id: i64,
    pub role: Oid,
    fingerprint: i64,
    signature: i64,
    pub is_left_alone: bool,
}

pub struct Pin {
    pub head: Head,
    pub plan: Option<(i64, PlanTree)>,
    pub signature: Signature,
    pub query: Option<String>,
    pub set_at: Timestamp,
}

impl Head {
    pub fn new(id: i64, role: Oid, fingerprint: u64, signature: &Signature) -> Self {
        Self { id, role, fingerprint: fingerprint as i64, signature: signature.hash(), is_left_alone: false }
    }

    pub fn left_alone(self, is_left_alone: bool) -> Self {
        Self { is_left_alone, ..self }
    }

    /// The signature survives a dump and an upgrade, and the fingerprint the renaming of a function.
    pub fn is_of(&self, role: Oid, fingerprint: u64, signature: i64) -> bool {
        self.role == role && (self.fingerprint == fingerprint as i64 || self.signature == signature)
    }

    fn read(row: &sql::Row) -> Self {
        let (id, role, is_left_alone) = (row.named(c"id"), row.named(c"role"), row.named(c"left_alone"));
        Self { id, role, fingerprint: row.named(c"fingerprint"), signature: row.named(c"signature"), is_left_alone }
    }
}

/// With the table's OID. For a hook, as is the next: None if the table cannot be read without waiting.
pub fn heads() -> Option<(Oid, Vec<Head>)> {
    lookup::all(c"_pins", Head::read)
}

pub fn peek_plan(id: i64) -> Option<PlanTree> {
    let read = |row: &sql::Row| (row.named::<i64>(c"id") == id).then(|| plan_of(row)).flatten();
    lookup::all(c"_pins", read)?.1.into_iter().flatten().next()
}

fn plan_of(row: &sql::Row) -> Option<PlanTree> {
    serde_json::from_value(row.named::<Option<_>>(c"plan")?).ok().filter(PlanTree::is_well_formed)
}

fn read(row: &sql::Row) -> Pin {
    let (tables, columns): (Vec<Oid>, Vec<i16>) = (row.named(c"relations"), row.named(c"columns"));
    let columns = tables.into_iter().map(Oid::to_u32).zip(columns).collect();
    Pin {
        head: Head::read(row),
        plan: row.named::<Option<i64>>(c"plan_id").zip(plan_of(row)),
        signature: Signature { structure: row.named(c"structure"), columns },
        query: row.named(c"query"),
        set_at: row.named(c"set_at"),
    }
}

pub fn all() -> Vec<Pin> {
    sql::query("SELECT * FROM statkeeper._pins ORDER BY id", &[], read)
}

/// Those of statements on any of these tables, locked.
pub fn on_tables(tables: &[Oid]) -> Vec<Pin> {
    sql::query("SELECT * FROM statkeeper._pins WHERE relations && $1 FOR UPDATE", &[&tables], read)
}

pub fn count() -> i64 {
    sql::one("SELECT count(*) FROM statkeeper._pins", &[]).unwrap_or(0)
}

/// Adds or replaces the row, or removes it if it holds nothing. At commit every connection plans the statement anew.
pub fn save(pin: &Pin) {
    let Head { id, role, fingerprint, signature, is_left_alone } = &pin.head;
    if pin.plan.is_none() && !is_left_alone {
        sql::execute("DELETE FROM statkeeper._pins WHERE id = $1", &[id]);
    } else {
        let (tables, columns): (Vec<_>, Vec<_>) =
            pin.signature.columns.iter().map(|it| (Oid::from(it.0), it.1)).unzip();
        let plan_id = pin.plan.as_ref().map(|(id, _)| *id);
        let plan = pin.plan.as_ref().map(|(_, tree)| serde_json::to_value(tree).expect("a plan has a JSON form"));
        sql::execute(
            "INSERT INTO statkeeper._pins VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
             ON CONFLICT (role, signature) DO UPDATE SET left_alone = $5, plan_id = $6, set_at = $7, plan = $11",
            &[
                id,
                role,
                fingerprint,
                signature,
                is_left_alone,
                &plan_id,
                &pin.set_at,
                &pin.signature.structure,
                &tables,
                &columns,
                &plan,
                &pin.query,
            ],
        );
    }
    sql::one("SELECT 'statkeeper._pins'::regclass", &[]).into_iter().for_each(catalog::invalidate);
    pin.signature.tables().for_each(|table| catalog::invalidate(table.into()));
}

/// A pin whose table is gone stays, so that its user learns of that.
pub fn prune() {
    sql::execute(
        "DELETE FROM statkeeper._pins WHERE id IN (
             SELECT id FROM statkeeper._pins WHERE NOT EXISTS (SELECT FROM pg_roles WHERE oid = role)
             FOR UPDATE SKIP LOCKED)",
        &[],
    );
}
