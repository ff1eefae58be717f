//! `show_histogram`.

use super::access;
use crate::pg::scan::Field;
use crate::pg::value::Value;
use crate::pg::{Code, Error, visibility};
use crate::refresh::partial;
use crate::{sql_function, stats};

sql_function!(statkeeper_show_histogram, |call| {
    let table = access::readable(call.required(0, "rel"));
    let column = access::column(&table, &call.required::<String>(1, "column_name"));
    if !visibility::reads(table.oid(), Some(column.number)) {
        let message = format!("permission denied for column \"{}\" of relation \"{}\"", column.name, table.name());
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message)
            .hint("As in pg_stats, values are shown only to a role that may read the column, with no row security.")
            .raise();
    }
    let field = Field::Column(column.number);
    let lines =
        table.as_owner(|| match partial::distribution(&table, field).filter(|_| field.kind(&table).is_ordered()) {
            Some(distribution) => stats::draw(&distribution, Value::to_string),
            None => vec!["Nothing to draw: the column has no statistics yet, or its type has no order.".into()],
        });
    let mut rows = call.rows();
    lines.iter().for_each(|line| rows.push(&[line]));
});
