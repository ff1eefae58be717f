//! What goes wrong while a table is sampled is not the statement's concern.

use std::{fs, thread};

use rustix::process::Signal;

use super::*;

/// `spots` has no statistics, and sorting its values runs this PL/pgSQL.
fn spots(body: &str) -> String {
    format!(
        "CREATE FUNCTION compare(a point, b point) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             $$ BEGIN {body}; RETURN sign(a[0] - b[0]); END $$;
         CREATE OPERATOR CLASS by_x DEFAULT FOR TYPE point USING btree AS OPERATOR 1 <<, OPERATOR 3 ~=, OPERATOR 5 >>,
             FUNCTION 1 compare(point, point);
         CREATE TABLE spots AS SELECT point(i, i) AS p FROM generate_series(1, 200) i"
    )
}

const QUERY: &str = "SELECT count(*) FROM spots WHERE p IS NOT NULL";

#[test]
fn an_error_is_only_logged_on_a_primary_and_on_its_standby() {
    let primary = sampling().start();
    primary.connect().run(&spots("RAISE 'no order'"));
    for cluster in [&primary.standby(), &primary] {
        assert_eq!(cluster.connect().text(QUERY), "200");
        assert!(cluster.log().contains("could not sample a table while planning: no order"));
    }
}

#[test]
fn a_conflict_with_recovery_only_cancels_the_statement() {
    conflict_during_a_sample("NULL");
}

#[test]
fn a_conflict_does_no_more_if_the_sample_is_rolled_back() {
    conflict_during_a_sample("RAISE 'no order'");
}

/// The sample goes on with this PL/pgSQL once the conflict has been signalled.
fn conflict_during_a_sample(then: &str) {
    let primary = sampling().set("max_standby_streaming_delay", "0").start();
    let source = primary.connect();
    source
        .run(&spots(&format!("WHILE NOT pg_try_advisory_xact_lock(1) LOOP PERFORM pg_sleep(0.01); END LOOP; {then}")));
    let standby = primary.standby();
    let (gate, db) = (standby.connect(), standby.connect());
    let pid = db.text("SELECT pg_backend_pid()");
    gate.run("SELECT pg_advisory_lock(1)");
    let planning = thread::spawn(move || db.error(&format!("SELECT ({QUERY}), pg_sleep(600)")));
    gate.wait_for(&format!("EXISTS (SELECT FROM pg_stat_activity WHERE pid = {pid} AND wait_event = 'PgSleep')"));
    source.run("TRUNCATE spots");
    source.run("SELECT pg_switch_wal()");
    gate.wait_until("the signal of the conflict", || {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).expect("the backend lives");
        let pending = status.lines().find_map(|line| line.strip_prefix("ShdPnd:")).unwrap();
        u64::from_str_radix(pending.trim(), 16).unwrap() & 1 << (Signal::USR1.as_raw() - 1) != 0
            && standby.connect().text("SELECT pg_last_wal_receive_lsn() > pg_last_wal_replay_lsn()") == "t"
    });
    gate.run("SELECT pg_advisory_unlock(1)");
    let error = planning.join().unwrap();
    assert!(error.message().contains("due to conflict with recovery"), "{error}");
    // The server repeats the signal until the rollback, and may then end the connection with a second message, which is
    // the one that the client reports. The log has the first.
    let log = standby.log();
    let first = log.lines().find(|line| line.contains("due to conflict with recovery")).expect("it was logged");
    assert!(first.contains("ERROR:  canceling statement"), "{first}");
}
