//! The statements whose rows differ only because the extension's objects are in the catalogs.

use super::compare::cells;

/// The test, a part of the statement, and the reason.
const EXCUSES: &[(&str, &str, &str)] = &[
    (
        "type_sanity",
        "t2.typname = ('_' || t1.typname)::name",
        "an internal table such as _jobs takes the name that the array type of the view jobs would get",
    ),
    (
        "type_sanity",
        "a1.attstorage != t1.typstorage",
        "an internal table has a column with SET STORAGE EXTERNAL, which no catalog has",
    ),
];

/// An excuse covers only added rows that start with the OID of an object made after initdb.
pub fn find(test: &str, statement: &str, without: &[&str], with: &[&str]) -> Option<&'static str> {
    const FIRST_NORMAL_OID: u32 = 16384;
    let (.., reason) = EXCUSES.iter().find(|(name, part, _)| *name == test && statement.contains(part))?;
    let is_count = |row: &str| row.starts_with('(') && (row.ends_with(" rows)") || row.ends_with(" row)"));
    let is_new = |row: &str| row.split('|').next().and_then(|oid| oid.parse().ok()) >= Some(FIRST_NORMAL_OID);
    let [old, mut new] =
        [without, with].map(|lines| Vec::from_iter(cells(lines).into_iter().filter(|row| !is_count(row))));
    new.retain(|row| !is_new(row) || old.contains(row));
    (old == new).then_some(reason)
}
