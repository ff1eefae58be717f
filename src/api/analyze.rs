//! `analyze_table`.

use super::{manual, options};
use crate::assess::Assessment;
use crate::pg::{Code, Error, Relation};
use crate::refresh::{self, full};
use crate::store::jobs::Kind;
use crate::store::options::{ColumnChoice, Options};

crate::sql_function!(statkeeper_analyze_table, |call| {
    let (names, choice) = (call.arg::<Option<Vec<Option<String>>>>(1), call.arg::<Option<String>>(2));
    if names.is_some() && choice.is_some() {
        options::invalid("arguments \"columns\" and \"column_choice\" cannot be used together").raise();
    }
    let choice = choice.map(|name| options::column_choice(&name));
    let mut rows = call.rows();
    let job = manual::run(call.required(0, "rel"), Kind::Full, |table| {
        let named = names.map(|names| options::columns(table, "columns", &names));
        let mut state = Assessment::of(table);
        refresh::catch_up(&mut state);
        let columns = match (named, choice) {
            (Some(named), _) => named,
            (None, None) => full::usual_columns(&state, &state.columns),
            (None, Some(column_choice)) => {
                let options = Options { column_choice, ..state.options.clone() };
                require_list(table, &options);
                full::usual_columns(&state, &crate::assess::Columns::of(table, &options))
            }
        };
        let outcome = full::analyze(&mut state, &columns, false);
        state.save();
        outcome
    });
    rows.push_query("SELECT * FROM statkeeper._job_rows WHERE id OPERATOR(pg_catalog.=) $1", &[&job]);
});

fn require_list(table: &Relation, options: &Options) {
    if options.column_choice == Some(ColumnChoice::List) && options.column_list.is_none() {
        Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, format!("table \"{}\" has no column_list", table.name()))
            .hint("Set one with statkeeper.set_options(), or name the columns.")
            .raise();
    }
}
