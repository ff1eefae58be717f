//! The statements whose rows differ only because the extension's objects are in the catalogs, or in what SQL
//! leaves to the plan.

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

pub fn find(test: &str, statement: &str, without: &[&str], with: &[&str]) -> Option<&'static str> {
    new_objects(test, statement, without, with)
        .or_else(|| unordered_aggregate(test, statement, without, with))
        .or_else(|| coarser_lock(test, statement, with))
        .or_else(|| std::env::var_os("FORCE_RACES").and_then(|_| counted_work(test, statement, without)))
}

/// Covers only the tests' own measures of how a statement was run.
fn counted_work(test: &str, statement: &str, without: &[&str]) -> Option<&'static str> {
    let has_column = |names: &[&str]| without.first().is_some_and(|head| names.iter().any(|name| head.contains(name)));
    match test {
        "join_hash" if has_column(&["multibatch", "original | final"]) => {
            Some("it reads the batches of a hash join from EXPLAIN ANALYZE, which shows the plan that lost the race")
        }
        "stats" if statement.contains("s1_table_stats") => Some("a rival's scans are counted too"),
        _ => None,
    }
}

/// Covers only one predicate lock on the whole table.
fn coarser_lock(test: &str, statement: &str, with: &[&str]) -> Option<&'static str> {
    let locks = Vec::from_iter(with.iter().map(|line| line.trim()).filter(|line| line.ends_with("SIReadLock")));
    (test == "tidscan" && statement.contains("pg_locks") && locks == ["relation | SIReadLock"])
        .then_some("once a job has analyzed the table of one page, it is scanned whole, as after ANALYZE")
}

/// Covers only another order of the elements within each array.
fn unordered_aggregate(test: &str, statement: &str, without: &[&str], with: &[&str]) -> Option<&'static str> {
    let sorted = |line: &&str| {
        let Some((before, (list, after))) = line.split_once('{').and_then(|(a, b)| Some((a, b.split_once('}')?)))
        else {
            return line.to_string();
        };
        let mut elements: Vec<&str> = list.split(',').collect();
        elements.sort_unstable();
        format!("{before}{elements:?}{after}")
    };
    (test == "polymorphism" && statement.contains("myagg") && without.iter().map(sorted).eq(with.iter().map(sorted)))
        .then_some("an aggregate without ORDER BY gets its rows from a sort, which is not stable, in place of a hash")
}

/// Covers only added rows that start with the OID of an object made after initdb.
fn new_objects(test: &str, statement: &str, without: &[&str], with: &[&str]) -> Option<&'static str> {
    const FIRST_NORMAL_OID: u32 = 16384;
    let (.., reason) = EXCUSES.iter().find(|(name, part, _)| *name == test && statement.contains(part))?;
    let is_count = |row: &str| row.starts_with('(') && (row.ends_with(" rows)") || row.ends_with(" row)"));
    let is_new = |row: &str| row.split('|').next().and_then(|oid| oid.parse().ok()) >= Some(FIRST_NORMAL_OID);
    let [old, mut new] =
        [without, with].map(|lines| Vec::from_iter(cells(lines).into_iter().filter(|row| !is_count(row))));
    new.retain(|row| !is_new(row) || old.contains(row));
    (old == new).then_some(reason)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_is_excused_its_extent_but_not_its_absence() {
        let excused = |with| find("tidscan", "FROM pg_locks", &[" tuple    | SIReadLock"], &[with]).is_some();
        assert_eq!([" relation | SIReadLock", "(0 rows)"].map(excused), [true, false]);
    }

    #[test]
    fn an_aggregate_is_excused_its_order_but_not_its_elements() {
        let excused = |with| find("polymorphism", "select myaggp05a(f1)", &[" a | {1,2,3}"], &[with]).is_some();
        assert_eq!([" a | {3,1,2}", " a | {1,2,2}", " b | {1,2,3}"].map(excused), [true, false, false]);
    }
}
