//! Keeps a pin's description in step with the catalogs, and takes one in from a dump.
//!
//! An index is found by its OID, or else by its name beside its table. So a pin survives REINDEX CONCURRENTLY, comes
//! before its indexes in a restore, and is whole again when a dropped index has been made anew.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::pg::{IndexShape, Oid, Timestamp, catalog, sql, text};
use crate::plan::{PlanTree, Signature};
use crate::store::pins::{self, Head, Pin};

/// In one database. Each connection keeps a list of them.
pub const MOST_PINS: i64 = 1000;
const MOST_NODES: usize = 4000;

fn find_index(index: u32, table: u32, tree: &PlanTree) -> Option<IndexShape> {
    let of_table = |oid| IndexShape::of(oid).filter(|it| it.table.to_u32() == table && it.valid);
    let by_name = |name: &String| of_table(catalog::find(catalog::entry(table.into())?.schema, name)?);
    of_table(index.into()).or_else(|| [&tree.names, &tree.earlier_names].iter().find_map(|it| by_name(it.get(&index)?)))
}

/// The description with today's indexes, or why it cannot be followed.
pub fn resolve(tree: &PlanTree) -> Result<PlanTree, String> {
    let name = |oid: u32| tree.names.get(&oid).map_or_else(|| oid.to_string(), |name| text::quote_identifier(name));
    let is_gone = |table: u32| catalog::entry(table.into()).is_none();
    // A partition may be dropped, even if the plan read it by an index of its own.
    if let Some(table) =
        tree.nodes.iter().filter(|it| !it.is_partition).filter_map(|it| it.table()).find(|it| is_gone(*it))
    {
        return Err(format!("table {} was dropped", name(table)));
    }
    let mut moved = BTreeMap::new();
    for (index, table) in tree.indexes().filter_map(|(index, scan)| Some((index, scan.table()?))) {
        match find_index(index, table, tree) {
            Some(found) => _ = moved.insert(index, found.oid.to_u32()),
            None if is_gone(table) => {}
            None => return Err(format!("index {} was dropped, or is not valid", name(index))),
        }
    }
    let mut resolved = tree.clone();
    resolved.renumber(|oid| moved.get(&oid).copied().unwrap_or(oid));
    Ok(resolved)
}

/// After an index was renamed, since a pin may know it only by its old name.
pub fn follow_renaming(index: &IndexShape, old_name: &str) {
    let (Some(entry), mut tables) = (catalog::entry(index.oid), catalog::ancestors(index.table)) else { return };
    tables.push(index.table);
    for mut pin in pins::on_tables(&tables) {
        let Some((_, tree)) = &mut pin.plan else { continue };
        let (own, table) = (index.oid.to_u32(), index.table.to_u32());
        let is_it = |known: u32| {
            known == own
                || tree.names.get(&known).is_some_and(|it| it == old_name) && IndexShape::of(known.into()).is_none()
        };
        let known = tree.indexes().find(|(known, scan)| scan.table() == Some(table) && is_it(*known));
        if let Some(known) = known.map(|(known, _)| known) {
            tree.renumber(|oid| if oid == known { own } else { oid });
            tree.names.insert(own, entry.name.clone());
            tree.earlier_names.insert(own, old_name.into());
            pins::save(&pin);
        }
    }
}

/// A row of `_pins_to_dump`. Tables are given by schema and name, and columns by those and their own name.
#[derive(Deserialize)]
pub struct Dumped {
    id: i64,
    role: String,
    left_alone: bool,
    plan_id: Option<i64>,
    plan: Option<PlanTree>,
    set_at: f64,
    structure: i64,
    columns: Vec<(String, String, Option<String>)>,
    /// Those of the plan that existed, by their OIDs there.
    relations: BTreeMap<u32, (String, String)>,
    query: Option<String>,
}

fn find_relation(schema: &str, name: &str) -> Option<Oid> {
    catalog::find(sql::one("SELECT oid FROM pg_namespace WHERE nspname = $1::name", &[&schema])?, name)
}

impl Dumped {
    pub fn into_pin(self) -> Result<Pin, String> {
        let role = sql::one("SELECT oid FROM pg_roles WHERE rolname = $1::name", &[&self.role]);
        let role = role.ok_or_else(|| format!("there is no role \"{}\"", self.role))?;
        let column = |(schema, name, column): &(String, String, Option<String>)| {
            let table = find_relation(schema, name).ok_or_else(|| format!("there is no table \"{schema}.{name}\""))?;
            let Some(column) = column else { return Ok((table.to_u32(), 0)) };
            let number = sql::one(
                "SELECT attnum FROM pg_attribute WHERE (attrelid, attname) = ($1, $2::name)",
                &[&table, column],
            );
            number.map(|it| (table.to_u32(), it)).ok_or_else(|| format!("table \"{name}\" has no column \"{column}\""))
        };
        let columns = self.columns.iter().map(column).collect::<Result<_, String>>()?;
        let signature = Signature { structure: self.structure, columns };
        let mut plan = self.plan_id.zip(self.plan);
        if let Some((_, tree)) = &mut plan {
            if tree.nodes.len() > MOST_NODES || !tree.is_well_formed() {
                return Err("its plan is malformed".into());
            }
            let mut new = BTreeMap::new();
            for (old, (schema, name)) in &self.relations {
                tree.names.entry(*old).and_modify(|known| known.clone_from(name));
                new.extend(find_relation(schema, name).map(|oid| (*old, oid.to_u32())));
            }
            // An old OID may now be another relation's, so what does not exist yet gets one that none is likely to have.
            let spare: BTreeMap<_, _> = tree.names.keys().copied().zip((0..=u32::MAX).rev()).collect();
            tree.renumber(|old| new.get(&old).or(spare.get(&old)).copied().unwrap_or(0));
        }
        let head = Head::new(self.id, role, 0, &signature);
        let (head, set_at) = (head.left_alone(self.left_alone), Timestamp::from_seconds(self.set_at));
        Ok(Pin { head, plan, signature, query: self.query, set_at })
    }
}
