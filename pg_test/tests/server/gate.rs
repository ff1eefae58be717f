//! Holding a process in an index expression or a trigger, until the test lets it go on.

use pg_test::{Connection, Process};

/// An open gate, with `gated(int)`, which returns its argument, and the trigger function `gated()`.
pub const CREATE: &str = "
    CREATE SEQUENCE gate;
    CREATE FUNCTION gated(i int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
        WHILE (SELECT last_value FROM public.gate) = 2 LOOP PERFORM pg_sleep(0.01); END LOOP;
        RETURN i;
    END $$;
    CREATE FUNCTION gated() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM public.gated(0); RETURN NEW; END $$";
pub const CLOSE: &str = "SELECT setval('gate', 2)";
pub const OPEN: &str = "SELECT setval('gate', 1)";

/// Waits until a process is held, and returns it.
#[track_caller]
pub fn held(db: &Connection) -> Process {
    let mut pids = Vec::new();
    db.wait_until("a process at the gate", || {
        pids = db.column("SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
        !pids.is_empty()
    });
    Process(pids[0])
}
