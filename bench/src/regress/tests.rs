use super::compare::Kind::{self, Message, Order, Plan, Rows};
use super::compare::changes;
use super::transcript::Script;

const AFTER: &str = "SELECT 1;\nSELECT 2;\nSELECT 3;\n";

fn table(header: &str, rows: &[&str]) -> String {
    let width = rows.iter().map(|row| row.len()).max().unwrap_or(0).max(header.len());
    let rows: Vec<String> = rows.iter().map(|row| format!(" {row:>width$}\n")).collect();
    format!(" {header:^width$} \n{}\n{}({} rows)\n\n", "-".repeat(width + 2), rows.concat(), rows.len())
}

fn kinds_in(test: &str, statement: &str, without: &str, with: &str) -> Vec<Kind> {
    let before = format!("EXPLAIN SELECT 0 ORDER BY 1;\n-- explain this, order by that\n{statement}\n");
    let script = format!("{before}{AFTER}COPY t FROM stdin;\ndata\n\\.\n");
    let [without, with] = [without, with].map(|output| format!("{before}{output}{AFTER}"));
    changes(test, &Script::sql(&script), &without, &with).iter().map(|change| change.kind).collect()
}

fn kinds(statement: &str, without: &str, with: &str) -> Vec<Kind> {
    kinds_in("any", statement, without, with)
}

#[test]
fn other_rows_fail() {
    let rows = table("a", &["1", "2", "2"]);
    assert_eq!(kinds("SELECT a FROM t;", &rows, &rows), []);
    for other in [table("a", &["1", "2", "3"]), table("a", &["1", "1", "2"]), table("a", &["1", "2"]), String::new()] {
        assert_eq!(kinds("SELECT a FROM t;", &rows, &other), [Rows], "{other}");
        assert_eq!(kinds("SELECT 'explain_it(', explain_it FROM t;", &rows, &other), [Rows], "{other}");
    }
}

#[test]
fn another_order_fails_only_where_one_is_promised() {
    let reordered = |statement| kinds(statement, &table("a", &["1", "2"]), &table("a", &["2", "1"]));
    for free in ["SELECT a FROM t;", "SELECT rank() OVER (ORDER BY a)\n  FROM t;", "SELECT 'order by';"] {
        assert_eq!(reordered(free), [Order], "{free}");
    }
    for promised in ["SELECT f(a) FROM t ORDER BY a;", "select a from t order\n by a\n limit 2;", "FETCH ALL c;"] {
        assert_eq!(reordered(promised), [Rows], "{promised}");
    }
}

#[test]
fn plans_are_listed() {
    let (seq, index) = (table("plan", &["Seq Scan on t"]), table("plan", &["Index Scan on t", "  Index Cond: a"]));
    for statement in ["EXPLAIN (COSTS OFF)\nSELECT a;", "select explain_it('q');", "TABLE check_estimated_rows ('q');"]
    {
        assert_eq!(kinds(statement, &seq, &index), [Plan], "{statement}");
        assert_eq!(kinds(statement, &seq, ""), [Rows], "{statement}");
    }
    let remarked = format!("NOTICE:  pg_statkeeper: sampled t\nDETAIL:  30 rows\n{seq}");
    assert_eq!(kinds("SELECT plan_of('q');", &seq, &remarked), [Plan]);
    assert_eq!(kinds("SELECT plan_of('q');", &index, &remarked), [Rows]);
}

#[test]
fn other_errors_and_messages_fail_even_in_a_plan() {
    let plan = table("QUERY PLAN", &["Result"]);
    for (without, with) in [
        ("", "ERROR:  oops\n"),
        ("ERROR:  oops\n", ""),
        ("ERROR:  oops\n", "ERROR:  other\n"),
        ("ERROR:  oops\nDETAIL:  one\n", "ERROR:  oops\nDETAIL:  two\n"),
        (&plan, "ERROR:  oops\n"),
        (&plan, &format!("WARNING:  pg_statkeeper: oops\n{plan}")),
    ] {
        for statement in ["DROP TABLE t;", "EXPLAIN SELECT;"] {
            assert_eq!(kinds(statement, without, with), [Message], "{statement} {with}");
        }
    }
}

#[test]
fn a_row_that_looks_like_the_script_is_still_a_row() {
    assert_eq!(kinds("COPY t TO stdout;", "data\n", ""), [Rows]);
    assert_eq!(kinds("COPY t TO stdout;", "", "data\n"), [Rows]);
}

#[test]
fn an_output_that_ends_early_fails_even_after_a_plan() {
    let script = format!("EXPLAIN SELECT;\n{AFTER}");
    let (whole, cut) = (format!("EXPLAIN SELECT;\n Result\n{AFTER}"), "EXPLAIN SELECT;\n Result\n");
    for (without, with) in [(&whole[..], cut), (cut, &whole), (&whole, "")] {
        let found = changes("any", &Script::sql(&script), without, with);
        assert!(found.iter().any(|change| change.kind.fails()), "{with}");
    }
}

#[test]
fn an_isolation_step_that_waits_or_fails_differently_fails() {
    let plain = "starting permutation: a b\nstep a: UPDATE t SET i = 1;\nstep b: COMMIT;\n";
    let found = |with: &str| changes("any", &Script::Isolation, plain, with).iter().map(|c| c.kind).collect::<Vec<_>>();
    assert_eq!(found(plain), []);
    assert_eq!(found(&plain.replace("1;", "1; <waiting ...>")), [Rows]);
    assert_eq!(found(&format!("{plain}ERROR:  could not serialize access\n")), [Message]);
    assert_eq!(found(&format!("{plain}s1: WARNING:  skipping\n")), [Message]);
}

#[test]
fn an_excuse_covers_only_added_objects_in_its_own_statement() {
    let statement = "SELECT oid WHERE a1.attstorage != t1.typstorage;";
    let (plain, more) = (table("oid", &["194"]), table("oid", &["194", "16453"]));
    assert!(matches!(kinds_in("type_sanity", statement, &plain, &more)[..], [Kind::Excused(_)]));
    assert_eq!(kinds_in("other", statement, &plain, &more), [Rows]);
    assert_eq!(kinds_in("type_sanity", "SELECT oid;", &plain, &more), [Rows]);
    assert_eq!(kinds_in("type_sanity", statement, &more, &plain), [Rows]);
    assert_eq!(kinds_in("type_sanity", statement, &plain, &table("oid", &["194", "195"])), [Rows]);
    assert_eq!(kinds_in("type_sanity", statement, &plain, "ERROR:  oops\n"), [Message]);
}
