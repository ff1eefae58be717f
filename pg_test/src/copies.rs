//! Clusters made from another one: standbys and upgrades.

use crate::cluster::Cluster;
use crate::server::{Server, output};

impl Cluster {
    /// A running streaming standby, with this cluster's settings.
    #[track_caller]
    pub fn standby(&self) -> Self {
        let standby = Self::empty(self.recipe.clone());
        let options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--pgdata"];
        output(self.command("pg_basebackup").args(options).arg(standby.data()));
        standby.start();
        self.connect().wait_for("EXISTS (SELECT FROM pg_stat_replication WHERE state = 'streaming')");
        standby
    }

    /// Waits until this standby has replayed all that `primary` has committed.
    #[track_caller]
    pub fn catch_up_with(&self, primary: &Self) {
        // Commits that did not wait for the disk are only sent once a later one has.
        let position = primary.connect().text("SELECT pg_logical_emit_message(true, 'pg_test', '')");
        self.connect().wait_for(&format!("pg_last_wal_replay_lsn() >= '{position}'"));
    }

    #[track_caller]
    pub fn promote(&self) {
        assert!(self.connect().one::<bool>("SELECT pg_promote()"), "the standby was not promoted");
    }

    /// Stops this cluster, and starts what `pg_upgrade` makes of it, with the settings that it was built with.
    /// The new one runs the newest server under `make test-all`, and the same version otherwise.
    #[track_caller]
    pub fn upgrade(&self) -> Self {
        let mut recipe = self.recipe.clone();
        recipe.server = Server::upgrade_target();
        if self.server().versions_columns() && !recipe.server.versions_columns() {
            self.drop_column_versions();
        }
        self.stop();
        let new = recipe.create();
        let mut command = new.command("pg_upgrade");
        command.arg("--old-bindir").arg(self.server().bin()).arg("--old-datadir").arg(self.data());
        command.arg("--new-bindir").arg(new.server().bin()).arg("--new-datadir").arg(new.data());
        output(command.arg("--socketdir").arg(new.folder()).arg("--no-sync"));
        new.start();
        new
    }

    /// A server that does not know the option refuses every table that has it, with or without the extension.
    fn drop_column_versions(&self) {
        for database in self.connect().column::<String>("SELECT datname::text FROM pg_database WHERE datallowconn") {
            self.connect_to(&database).run(
                "UPDATE pg_attribute
                 SET attoptions = (SELECT array_agg(o) FROM unnest(attoptions) o WHERE NOT starts_with(o, 'pg_attver='))
                 WHERE attoptions IS NOT NULL",
            );
        }
    }
}
