use super::*;

fn scan(table_rows: f64, tried: u64, rows: u64, ends: u64) -> Counted {
    Counted { scan: Some(Scanned { table: 7, table_rows, has_or: false }), tried, rows, ends, ..Counted::default() }
}

/// An outer scan, and an aggregate that it runs for each of its rows, over `inner`.
fn correlated(runs: u64, inner: Counted) -> [Counted; 3] {
    let subquery = Some(Subquery { form: Form::Value, is_correlated: true, is_hashed: false, estimate: 1.0 });
    let top = Counted { subquery, within: Some(1), caller: Some(0), rows: runs, ends: runs, ..Counted::default() };
    [scan(runs as f64, 0, runs, 1), top, Counted { within: Some(1), ..inner }]
}

fn found(nodes: &[Counted], cpu_seconds: f64) -> Option<Finding> {
    Evidence { nodes, spills: &[], temporary_bytes: 0.0, cpu_seconds }.finding()
}

#[test]
fn a_subquery_is_at_fault_only_if_it_reads_many_rows_again_and_that_takes_the_time() {
    let rereads = correlated(1000, scan(5000.0, 5_000_000, 9000, 1000));
    let fault = Fault::RepeatedSubquery { form: Form::Value, runs: Some(1000.0) };
    assert_eq!(found(&rereads, 0.3), Some(Finding { fault, table: 7, amount: 5e6 }));
    assert_eq!(found(&rereads, 60.0), None, "the time goes elsewhere");
    assert_eq!(found(&[&rereads[..], &[scan(1e8, 0, 100_000_000, 1)]].concat(), 6.0), None, "so do the rows");
    assert_eq!(found(&correlated(1_000_000, scan(50.0, 0, 1_000_000, 1_000_000)), 1.0), None, "lookups");
    assert_eq!(found(&correlated(1000, scan(1e6, 0, 1_000_000, 1000)), 0.1), None, "each row is read once");
    assert_eq!(found(&correlated(20, scan(200.0, 4000, 20, 20)), 0.001), None, "too little");
}

#[test]
fn an_or_is_at_fault_only_if_few_rows_match_either_arm() {
    let with = |kept, listed| {
        let mut outer = scan(1e6, 1_000_000, kept, 1);
        outer.scan.as_mut().unwrap().has_or = true;
        let subquery = Some(Subquery { form: Form::In, is_correlated: false, is_hashed: true, estimate: 1.0 });
        found(&[outer, Counted { subquery, caller: Some(0), rows: listed, ..Counted::default() }], 0.1).is_some()
    };
    assert_eq!([with(100, 100), with(300_000, 100), with(100, 300_000)], [true, false, false]);
}

#[test]
fn without_figures_no_text_has_a_digit() {
    let spill = Spill::Sort { rows: 1e6, disk_bytes: 2e7, processes: 1.0 };
    for fault in [
        Fault::UnhashedList { form: Form::NotIn, list_rows: 1e5 },
        Fault::RepeatedSubquery { form: Form::Exists, runs: Some(12.0) },
        Fault::OrWithSubquery { kept_rows: 3.0 },
        Fault::Spill { what: spill.what(), work_mem_bytes: spill.work_mem_bytes() },
    ] {
        let has_digit = |figures| {
            Finding { fault, table: 7, amount: 1234567.0 }.text(Some("t"), figures, true).contains(char::is_numeric)
        };
        assert_eq!([has_digit(true), has_digit(false)], [true, false], "{fault:?}");
    }
}
