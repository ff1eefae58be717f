//! A connection whose methods panic with the statement and the server's error.

use std::cell::{RefCell, RefMut};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, channel};

use postgres::error::DbError;
use postgres::types::FromSqlOwned;
use postgres::{Client, Config, Error, NoTls, SimpleQueryMessage};

use crate::process::Process;

pub struct Connection {
    client: RefCell<Client>,
    notices: Receiver<DbError>,
    socket_folder: PathBuf,
    database: String,
}

impl Connection {
    pub(crate) fn open(socket_folder: &Path, role: &str, database: &str) -> Result<Self, Error> {
        let (sender, notices) = channel();
        let mut config = Config::new();
        config
            .host_path(socket_folder)
            .user(role)
            .dbname(database)
            .notice_callback(move |notice| drop(sender.send(notice)));
        let client = RefCell::new(config.connect(NoTls)?);
        Ok(Self { client, notices, socket_folder: socket_folder.into(), database: database.into() })
    }

    /// Another connection to the same database.
    pub(crate) fn as_superuser(&self) -> Result<Self, Error> {
        Self::open(&self.socket_folder, "postgres", &self.database)
    }

    /// The driver itself, for parameters, COPY and cancelling.
    pub fn client(&self) -> RefMut<'_, Client> {
        self.client.borrow_mut()
    }

    /// Runs statements. Several in one call are one transaction, so VACUUM needs a call of its own.
    #[track_caller]
    pub fn run(&self, sql: &str) {
        succeeded(sql, self.try_run(sql));
    }

    pub fn try_run(&self, sql: &str) -> Result<(), Error> {
        self.client().batch_execute(sql)
    }

    /// Runs statements and reports their change counters at once, which an idle backend may put off for 10 s.
    #[track_caller]
    pub fn change(&self, sql: &str) {
        self.run(sql);
        self.run("SELECT pg_stat_force_next_flush()");
        // The counters go out after the reply above, and are surely out when the next statement is answered.
        self.run("");
    }

    /// The error that the statements must raise.
    #[track_caller]
    pub fn error(&self, sql: &str) -> DbError {
        let Err(error) = self.try_run(sql) else { panic!("expected an error from: {sql}") };
        let Some(error) = error.as_db_error() else { panic!("{error:?}\nin: {sql}") };
        error.clone()
    }

    /// The first column of the only row. Ask for an `Option` if it may be NULL.
    #[track_caller]
    pub fn one<T: FromSqlOwned>(&self, sql: &str) -> T {
        let mut values = self.column(sql);
        assert!(values.len() == 1, "expected one row but got {} from: {sql}", values.len());
        values.remove(0)
    }

    /// The first column of every row.
    #[track_caller]
    pub fn column<T: FromSqlOwned>(&self, sql: &str) -> Vec<T> {
        let rows = self.client().query(sql, &[]);
        succeeded(sql, rows.and_then(|rows| rows.iter().map(|row| row.try_get(0)).collect()))
    }

    /// Every value of any type as the server prints it, with `NULL` for NULL.
    #[track_caller]
    pub fn rows(&self, sql: &str) -> Vec<Vec<String>> {
        succeeded(sql, self.try_rows(sql))
    }

    pub fn try_rows(&self, sql: &str) -> Result<Vec<Vec<String>>, Error> {
        let values = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|i| row.get(i).unwrap_or("NULL").into()).collect()),
            _ => None,
        };
        Ok(self.client().simple_query(sql)?.iter().filter_map(values).collect())
    }

    /// The whole result as one string: a line for each row, with `|` between values.
    #[track_caller]
    pub fn text(&self, sql: &str) -> String {
        self.rows(sql).iter().map(|row| row.join("|")).collect::<Vec<_>>().join("\n")
    }

    /// The notices and warnings that arrived since the last call.
    pub fn notices(&self) -> Vec<DbError> {
        self.notices.try_iter().collect()
    }

    pub fn backend(&self) -> Process {
        Process(self.one("SELECT pg_backend_pid()"))
    }
}

#[track_caller]
pub(crate) fn succeeded<T>(what: &str, result: Result<T, Error>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => match error.as_db_error() {
            Some(error) => panic!("{error}\nCONTEXT: {}\nin: {what}", error.where_().unwrap_or("none")),
            None => panic!("{error:?}\nin: {what}"),
        },
    }
}

pub fn quote_ident(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub fn quote_literal(value: &str) -> String {
    format!("'{}'", value.replace('\'', "''"))
}
