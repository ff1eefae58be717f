//! Reads a table's statistics into a document.

use serde_json::json;

use super::{joint, slots};
use crate::document::{Column, Document};
use crate::pg::statistic::Key;
use crate::pg::statistic::extended::Object;
use crate::pg::value::{ValueType, with_canonical_formats};
use crate::pg::{Lock, Oid, Relation, sql};
use crate::publish::Overlay;
use crate::store::{self, stored_document};

/// Where the statistics of a column or an index expression are kept.
pub struct Place {
    relation: Oid,
    attnum: i16,
    pub kind: ValueType,
}

impl Place {
    pub fn key(&self, inherited: bool) -> Key {
        Key::new(self.relation, self.attnum, inherited)
    }
}

/// A table as it is today: its document without statistics, and the place of each entry in it.
pub struct Layout {
    pub document: Document,
    pub columns: Vec<Place>,
    /// For each index.
    pub expressions: Vec<Vec<Place>>,
    pub extended: Vec<Object>,
}

/// Runs `work` as the table's owner, whose code a type's input and order may call, with fixed text forms.
pub fn canonically<T>(table: &Relation, work: impl FnOnce() -> T) -> T {
    table.as_owner(|| with_canonical_formats(work))
}

impl Layout {
    /// Call it [`canonically`].
    pub fn of(table: &Relation) -> Self {
        let mut document =
            stored_document(&sql::one("SELECT statkeeper._layout($1)", &[&table.oid()]).unwrap_or_default());
        let columns = table.columns();
        assert!(
            columns.iter().map(|it| &it.name).eq(document.columns.iter().map(|it| &it.name)),
            "the columns changed"
        );
        let columns = columns.iter().map(|column| Place {
            relation: table.oid(),
            attnum: column.number,
            kind: ValueType::new(column.sql_type, column.collation),
        });
        let mut extended = Vec::new();
        document.extended.retain_mut(|entry| {
            let oid = entry.id.as_ref().and_then(|id| id.split(' ').next()?.parse::<u32>().ok());
            let Some(object) = oid.and_then(|oid| Object::of(table, oid.into())) else { return false };
            let numbers = object.keys.len() - object.expressions().len() + 1..;
            entry.expressions =
                numbers.zip(object.expressions()).map(|(at, kind)| describe_expression(at, kind)).collect();
            extended.push(object);
            true
        });
        let shapes = table.indexes();
        let expressions = document.indexes.iter_mut().map(|entry| {
            let shape = shapes.iter().find(|shape| Some(shape.oid.to_u32()) == entry.id && shape.keys.contains(&0));
            let Some(index) = shape.and_then(|shape| Relation::open(shape.oid, Lock::Read)) else { return Vec::new() };
            let places =
                index.expression_keys().into_iter().map(|(attnum, kind)| Place { relation: index.oid(), attnum, kind });
            let places: Vec<Place> = places.collect();
            entry.expressions =
                places.iter().map(|place| describe_expression(place.attnum as usize, &place.kind)).collect();
            places
        });
        Self { columns: columns.collect(), expressions: expressions.collect(), extended, document }
    }
}

fn describe_expression(key: usize, kind: &ValueType) -> Column {
    let name = json!({ "name": format!("key {key}") });
    let arguments: [&dyn crate::pg::ToSql; 3] = [&name, &kind.oid(), &kind.collation()];
    let entry = sql::one("SELECT $1 || statkeeper._type_names($2, $3)", &arguments).unwrap_or_default();
    serde_json::from_value(entry).expect("a name and a type describe a column")
}

/// What the planner believes now, with the ids that a stored document needs.
pub fn capture(table: &Relation) -> Document {
    let overlays = [false, true].map(|inherited| Overlay::of(table, inherited));
    let mut document = canonically(table, || {
        let Layout { mut document, columns, expressions, extended } = Layout::of(table);
        document.extended.iter_mut().zip(&extended).for_each(|(entry, object)| joint::capture(entry, object));
        let keys = document.indexes.iter_mut().flat_map(|index| &mut index.expressions);
        for (entry, place) in
            document.columns.iter_mut().chain(keys).zip(columns.iter().chain(expressions.iter().flatten()))
        {
            crate::pg::check_for_interrupts!();
            [entry.stats, entry.inherited_stats] = [false, true].map(|inherited| {
                overlays[usize::from(inherited)].read(place.key(inherited)).as_ref().map(slots::to_stats)
            });
        }
        document
    });
    if let Some(size) = overlays[0].size() {
        (document.size.n_rows, document.size.pages) = (Some(size.rows), size.pages);
    } else if let Some(size) = overlays[1].size() {
        document.size.n_rows = Some(size.rows);
    }
    if let Some(sizes) = store::locks::sizes(table.oid()) {
        document.set_sizes(&sizes);
    }
    document
}
