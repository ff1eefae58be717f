//! Connections that race their statements, while those are cancelled and their tables altered, give the right rows and
//! keep their size. The run paces itself to a third of a core, so that it can go on beside other work.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use fastrand::Rng;
use pg_test::{Cluster, Connection, Process, SqlState};

use crate::plans::forced_races::{assert_quiet, forcing, outcome, scenes};
use crate::plans::races::{REPORT, SALES};

const CPU_SHARE: f64 = 1.0 / 3.0;
const ROWS_OF: &str = "
    CREATE FUNCTION rows_of(query text) RETURNS SETOF text LANGUAGE plpgsql AS $$
    DECLARE r record;
    BEGIN
        FOR r IN EXECUTE query LOOP RETURN NEXT r::text; END LOOP;
    EXCEPTION WHEN data_exception THEN RETURN NEXT SQLERRM;
    END $$";
/// Each takes one table's lock, so that none can deadlock with a query. None drops a column, since each cached plan
/// grows with the columns that its tables have ever had.
const DDL: &[&str] = &[
    "CREATE INDEX IF NOT EXISTS extra ON s0.events (state, day)",
    "DROP INDEX IF EXISTS s0.extra",
    "REINDEX TABLE s1.accounts",
    "ALTER TABLE s0.accounts ALTER plan SET NOT NULL",
    "ALTER TABLE s0.accounts ALTER plan DROP NOT NULL",
    "ALTER TABLE s1.events SET (fillfactor = 90)",
    "CLUSTER s1.accounts USING accounts_pkey",
    "ANALYZE s0.accounts",
    "GRANT SELECT ON sales TO PUBLIC",
];

struct Session {
    name: &'static str,
    db: Connection,
    backend: Process,
    statements: Vec<String>,
    /// Its private bytes and its open files, after each statement.
    sizes: Vec<[u64; 2]>,
}

fn sessions(cluster: &Cluster, plain: &Connection, queries: &[String]) -> [Session; 6] {
    let prepared = forcing(cluster, 7);
    for (at, query) in queries.iter().enumerate() {
        [plain, &prepared].iter().for_each(|db| db.run(&format!("PREPARE q{at} AS {query}")));
    }
    let reports = (0..40).map(|least| format!("{REPORT} AND a.spent >= {least} AND a.buyer < 600")).collect();
    [
        ("parallel", forcing(cluster, 1), queries.to_vec()),
        ("auto_explain", forcing(cluster, 2), queries.to_vec()),
        ("plain", forcing(cluster, 3), queries.to_vec()),
        ("prepared", prepared, (0..queries.len()).map(|at| format!("EXECUTE q{at}")).collect()),
        ("PL/pgSQL", forcing(cluster, 11), queries.iter().map(|it| format!("SELECT rows_of($${it}$$)")).collect()),
        ("not forced", cluster.connect(), [queries.to_vec(), reports].concat()),
    ]
    .map(|(name, db, statements)| Session { name, backend: db.backend(), db, statements, sizes: Vec::new() })
}

/// Runs each statement after its delay, until the sender is gone.
fn disturb(db: Connection, orders: Receiver<(Duration, String)>) {
    for (delay, statement) in orders {
        std::thread::sleep(delay);
        db.run(&statement);
    }
}

fn size(backend: Process) -> [u64; 2] {
    let files = std::fs::read_dir(format!("/proc/{}/fd", backend.0)).unwrap().flatten();
    let is_temporary = |file: &std::fs::DirEntry| {
        std::fs::read_link(file.path()).is_ok_and(|path| path.to_string_lossy().contains("pgsql_tmp"))
    };
    [backend.private_bytes().unwrap(), files.filter(is_temporary).count() as u64]
}

fn cpu_time(cluster: &Cluster) -> Duration {
    cluster.postmaster().children().into_iter().chain([cluster.postmaster()]).map(Process::cpu_time).sum()
}

#[test]
#[ignore = "takes ten minutes"]
fn memory_stays_flat_under_races_cancels_and_ddl() {
    let cluster = Cluster::builder().set("statement_timeout", "0").start();
    let (plain, mut random) = (cluster.connect(), Rng::with_seed(super::seed()));
    plain.run(&format!("{SALES}; {ROWS_OF}; SET statkeeper.replan = off; SET enable_nestloop = off; SET jit = off"));
    let mut sessions = sessions(&cluster, &plain, &scenes(&plain, 2, 40));
    let (mut expected, mut counts) = (BTreeMap::new(), BTreeMap::<String, u64>::new());
    let (start, cpu_before, mut counted_until) = (Instant::now(), cpu_time(&cluster), "-infinity".to_owned());
    std::thread::scope(|scope| {
        let [cancels, changes] = [(); 2].map(|()| {
            let ((sender, orders), db) = (channel(), cluster.connect());
            scope.spawn(move || disturb(db, orders));
            sender
        });
        for turn in (1u64..).take_while(|_| start.elapsed() < super::length()) {
            let session = &mut sessions[random.usize(..6)];
            let statement = &session.statements[random.usize(..session.statements.len())];
            let (rows, took) = expected.entry(statement.clone()).or_insert_with(|| (outcome(&plain, statement), 0.0));
            let delay = Duration::from_secs_f64(*took * random.f64());
            let order = match random.u8(..100) {
                0..20 => cancels.send((delay, format!("SELECT pg_cancel_backend({})", session.backend.0))),
                20..23 => changes.send((delay, DDL[random.usize(..DDL.len())].into())),
                _ => Ok(()),
            };
            order.unwrap();
            let (began, found) = (Instant::now(), outcome(&session.db, statement));
            let is_cancelled = found.as_ref().is_err_and(|(code, _)| code == SqlState::QUERY_CANCELED.code());
            assert!(is_cancelled || found == *rows, "{}: {statement}: {:?}", session.name, found.err());
            *took = began.elapsed().as_secs_f64().min(0.1);
            *counts.entry(if is_cancelled { "cancelled" } else { "answered" }.into()).or_default() += 1;
            session.sizes.push(size(session.backend));
            if turn % 50 == 0 {
                let until = plain.text("SELECT now()");
                let races = format!(
                    "SELECT outcome, count(*) FROM statkeeper.races
                     WHERE raced_at > '{counted_until}' AND raced_at <= '{until}' GROUP BY 1"
                );
                for row in plain.rows(&races) {
                    *counts.entry(row[0].clone()).or_default() += row[1].parse::<u64>().unwrap();
                }
                counted_until = until;
                let due = cpu_time(&cluster).saturating_sub(cpu_before).div_f64(CPU_SHARE);
                std::thread::sleep(due.saturating_sub(start.elapsed()));
            }
        }
    });
    println!("{counts:?} in {:?}, with {:?} of CPU", start.elapsed(), cpu_time(&cluster).saturating_sub(cpu_before));
    let sizes = sessions.each_ref().map(|Session { name, sizes, .. }| {
        let least = |part: &[[u64; 2]]| [0, 1].map(|at| part.iter().map(|size| size[at]).min().unwrap());
        let sixths: Vec<_> = sizes.chunks(sizes.len().div_ceil(6)).map(least).collect();
        println!("{name}: bytes and temporary files in each sixth of the run: {sixths:?}");
        (name, sixths[2], sixths[5])
    });
    assert_quiet(&cluster);
    for (name, [early, _], [late, files]) in sizes {
        assert!(late < early + (1 << 20) && files == 0, "{name}");
    }
    assert!(["won", "lost", "cancelled"].iter().all(|it| counts[*it] > 10));
    plain.wait_for("NOT EXISTS (SELECT FROM pg_ls_tmpdir())");
}
