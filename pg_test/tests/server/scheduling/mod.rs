//! What the workers analyze, when, and within which limits.

mod choice;
mod cooldown;
mod crowds;
mod databases;
mod due;
mod failures;
mod hung_housekeeping;
mod limits;
mod monitoring;
mod neighbours;
mod opt_out;
mod options;
mod order;
mod parents;
mod rights;
mod special_types;
mod vacuum;
mod work_tables;

use pg_test::{Builder, Cluster, Connection};

/// Full analyses alone, with no pause between them.
fn eager() -> Builder {
    let builder = Cluster::builder().set("statkeeper.auto_partial", "off").set("statkeeper.feedback", "off");
    let builder =
        builder.without_autovacuum("it would analyze the tables whose jobs are counted, ordered or held back");
    builder.set("statkeeper.cooldown_min", "0").set("statkeeper.budget", "2")
}

trait Scheduled {
    /// Makes a table `(a int, b int, c text)`.
    fn fill(&self, table: &str, rows: u32);
    fn touch(&self, table: &str, rows: u32);
    /// The reasons of the table's automatic full analyses that ended in a state, oldest first.
    fn analyses(&self, table: &str, state: &str) -> Vec<String>;
    /// Waits for the table's `count`th automatic full analysis, and returns its reason.
    fn analysis(&self, table: &str, count: usize) -> String;
    /// Returns once the workers have dealt with everything that was committed before.
    fn settle(&self);
    fn queued_as(&self, table: &str, state: &str);
    /// Gives the table code that only an analysis runs, and that behaves as [`Self::spring`] says.
    fn trap(&self, table: &str, mode: Trap);
    /// Makes a table that has its trap from the start.
    fn trapped(&self, table: &str, mode: Trap);
    fn spring(&self, table: &str, mode: Trap);
    /// Waits until a job on the table runs.
    fn running(&self, table: &str);
}

#[derive(Clone, Copy)]
enum Trap {
    Pass = 1,
    Fail,
    Hang,
    /// Hangs, and ignores being cancelled.
    Stubborn,
}

impl Scheduled for Connection {
    fn fill(&self, table: &str, rows: u32) {
        // An analysis between the commit and its counters would have the rows count as changes, and come again.
        self.change(&format!(
            "CREATE TABLE {table} AS SELECT i AS a, i % 10 AS b, md5(i::text) AS c FROM generate_series(1, {rows}) i;
             SELECT statkeeper.set_options('{table}', auto => false)"
        ));
        self.run(&format!("SELECT statkeeper.reset_options('{table}')"));
    }

    fn touch(&self, table: &str, rows: u32) {
        self.change(&format!(
            "UPDATE {table} SET c = c WHERE ctid = ANY (ARRAY(SELECT ctid FROM {table} LIMIT {rows}))"
        ));
    }

    fn analyses(&self, table: &str, state: &str) -> Vec<String> {
        self.column(&format!(
            "SELECT reason FROM statkeeper.jobs
             WHERE rel = '{table}'::regclass AND kind = 'full' AND automatic AND state = '{state}' ORDER BY id"
        ))
    }

    #[track_caller]
    fn analysis(&self, table: &str, count: usize) -> String {
        self.wait_until(&format!("analysis {count} of {table}"), || self.analyses(table, "done").len() >= count);
        self.analyses(table, "done").remove(count - 1)
    }

    #[track_caller]
    fn settle(&self) {
        // The second round outlasts whatever the first one's jobs have set off.
        for _ in 0..2 {
            self.change("CREATE TABLE sentinel AS SELECT 1 AS a");
            self.run("CREATE INDEX ON sentinel (a)");
            self.analysis("sentinel", 1);
            self.run("DROP TABLE sentinel");
            // A job that met a lock is put off for a second, which outlasts the lock.
            self.wait_for(
                "NOT EXISTS (SELECT FROM statkeeper.queue
                             WHERE state IN ('ready', 'running')
                                OR state = 'table locked' AND rel NOT IN (SELECT relation FROM pg_locks WHERE relation > 0))",
            );
        }
    }

    #[track_caller]
    fn queued_as(&self, table: &str, state: &str) {
        self.wait_for(&format!(
            "EXISTS (SELECT FROM statkeeper.queue WHERE rel = '{table}'::regclass AND kind = 'full' AND state = '{state}')"
        ));
    }

    fn trap(&self, table: &str, mode: Trap) {
        self.run(&format!(
            "CREATE SEQUENCE {table}_mode START {};
             CREATE FUNCTION {table}_trap(a int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
             BEGIN
                 LOOP
                     CASE (SELECT last_value FROM public.{table}_mode)
                     WHEN 1 THEN RETURN a;
                     WHEN 2 THEN RAISE 'the trap sprang on %', 'secret' USING DETAIL = 'A detail.', HINT = 'A hint.', COLUMN = 'a';
                     WHEN 3 THEN PERFORM pg_sleep(0.02);
                     ELSE BEGIN
                         WHILE (SELECT last_value FROM public.{table}_mode) = 4 LOOP PERFORM pg_sleep(0.02); END LOOP;
                     EXCEPTION WHEN query_canceled THEN NULL; END;
                     END CASE;
                 END LOOP;
             END $$;
             CREATE STATISTICS {table}_stats ON ({table}_trap(a)) FROM {table}",
            mode as i32
        ));
    }

    fn trapped(&self, table: &str, mode: Trap) {
        self.run("BEGIN");
        self.fill(table, 100);
        self.trap(table, mode);
        self.run("COMMIT");
    }

    fn spring(&self, table: &str, mode: Trap) {
        self.run(&format!("SELECT setval('{table}_mode', {})", mode as i32));
    }

    #[track_caller]
    fn running(&self, table: &str) {
        self.wait_for(&format!(
            "EXISTS (SELECT FROM pg_stat_progress_analyze WHERE relid = '{table}'::regclass
                     AND phase = 'computing extended statistics')"
        ));
    }
}
