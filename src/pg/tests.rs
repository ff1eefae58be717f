//! Tests of the server layer that run inside a backend, for what no SQL function exposes.

use std::fmt::Debug;

use pgrx::pg_sys::{self, pg_enc};
use pgrx::pg_test;
use serde_json::json;

use super::{Code, Error, FromSql, Oid, Timestamp, ToSql, attempt, sql, text};

/// The server must print the value as `printed`, so that two faults in the conversions cannot cancel out.
fn assert_crosses<T: ToSql + FromSql + PartialEq + Debug>(value: T, printed: &str) {
    let rows = sql::query("SELECT $1, format('%s', $1)", &[&value], |row| (row.get::<T>(0), row.get::<String>(1)));
    assert_eq!(rows, [(value, printed.to_owned())]);
}

/// Nothing but the text conversions may run meanwhile.
fn in_encoding<T>(encoding: pg_enc::Type, work: impl FnOnce() -> T) -> T {
    // SAFETY: sets a variable of this backend to a valid server encoding, and back.
    unsafe {
        let real = pg_sys::GetDatabaseEncoding();
        pg_sys::SetDatabaseEncoding(encoding as i32);
        let result = work();
        pg_sys::SetDatabaseEncoding(real);
        result
    }
}

fn store(number: i32) {
    sql::execute("INSERT INTO public.numbers VALUES ($1)", &[&number]);
}

#[pg_test]
fn scalars_cross_with_their_sign_and_precision() {
    sql::execute("SET LOCAL timezone = 'UTC'", &[]);
    assert_crosses(true, "t");
    assert_crosses(i16::MIN, "-32768");
    assert_crosses(-1_i32, "-1");
    assert_crosses(i64::MAX, "9223372036854775807");
    assert_crosses(-0.1_f32, "-0.1");
    assert_crosses(f64::NEG_INFINITY, "-Infinity");
    assert_crosses(Oid::from(u32::MAX), "4294967295");
    assert_crosses(Timestamp(-1), "1999-12-31 23:59:59.999999+00");
    assert_crosses(None::<i32>, "");
}

#[pg_test]
fn strings_documents_and_arrays_cross_whole() {
    assert_crosses(String::from("it's \"x\""), "it's \"x\"");
    assert_crosses(vec![0_u8, 255], r"\x00ff");
    assert_crosses(json!({"a": [0.1, null, "b"]}), r#"{"a": [0.1, null, "b"]}"#);
    assert_crosses(vec![Some(-1_i16), None], "{-1,NULL}");
    assert_crosses(vec![String::new(), "a,b".into()], r#"{"","a,b"}"#);
    assert_crosses(Vec::<f64>::new(), "{}");
}

#[pg_test]
fn a_toasted_value_is_read_whole() {
    sql::execute("CREATE TABLE public.long AS SELECT repeat('ab', 500000) AS body", &[]);
    assert!(sql::one::<i32>("SELECT pg_column_size(body) FROM public.long", &[]).is_some_and(|size| size < 100_000));
    assert_eq!(sql::one("TABLE public.long", &[]), Some("ab".repeat(500_000)));
}

#[pg_test]
fn a_value_of_another_type_is_refused() {
    let caught = attempt(|| sql::one::<String>("SELECT 7", &[])).unwrap_err();
    assert!(caught.message.contains("unexpected value of type"), "{caught:?}");
}

#[pg_test]
fn every_byte_survives_in_a_single_byte_encoding() {
    let bytes: Vec<u8> = (1..=u8::MAX).collect();
    for encoding in [pg_enc::PG_LATIN1, pg_enc::PG_SQL_ASCII, pg_enc::PG_WIN1251] {
        assert_eq!(in_encoding(encoding, || text::to_server(&text::from_server(&bytes))).as_bytes(), bytes);
    }
}

#[pg_test]
fn what_an_encoding_cannot_hold_becomes_a_question_mark() {
    let convert = |encoding, text| in_encoding(encoding, || text::to_server(text)).into_bytes();
    assert_eq!(convert(pg_enc::PG_UTF8, "é\0€"), "é?€".as_bytes());
    assert_eq!(convert(pg_enc::PG_LATIN1, "é\0€"), b"\xe9??");
    assert_eq!(convert(pg_enc::PG_EUC_JP, "\u{a4}\u{a2}\u{a4}"), b"\xa4\xa2?");
}

#[pg_test]
fn a_failed_attempt_undoes_only_its_own_work() {
    sql::execute("CREATE TABLE public.numbers (n int PRIMARY KEY)", &[]);
    let outer = attempt(|| {
        store(1);
        attempt(|| [2, 1].map(store)).unwrap_err()
    });
    assert!(outer.unwrap().is(Code::ERRCODE_UNIQUE_VIOLATION));
    store(3);
    assert_eq!(sql::column::<i32>("SELECT n FROM public.numbers ORDER BY n", &[]), [1, 3]);
    assert!(!super::internal(), "the error left the hooks off");
}

#[pg_test]
fn an_attempt_keeps_the_code_and_message_of_any_error() {
    let ours = attempt(|| Error::new(Code::ERRCODE_DATA_CORRUPTED, "100%s wrong").raise()).unwrap_err();
    assert!(ours.is(Code::ERRCODE_DATA_CORRUPTED) && ours.message == "100%s wrong", "{ours:?}");

    let panic = attempt(|| panic!("a bug")).unwrap_err();
    assert!(panic.is(Code::ERRCODE_INTERNAL_ERROR) && panic.message == "a bug", "{panic:?}");

    let custom = || sql::execute("DO $$ BEGIN RAISE 'mine' USING ERRCODE = 'ZZ123'; END $$", &[]);
    let custom = attempt(custom).unwrap_err();
    assert!(!custom.is(Code::ERRCODE_INTERNAL_ERROR) && custom.message == "mine", "{custom:?}");
}

#[pg_test(error = "canceling statement due to user request")]
fn a_panic_under_a_lock_leaves_the_process_interruptible() {
    attempt(|| super::executor::SHARES.read(|_| panic!("a bug"))).unwrap_err();
    sql::execute("SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(5)", &[]);
}

#[pg_test(error = "canceling statement due to user request")]
fn an_attempt_does_not_swallow_a_cancellation() {
    let _ = attempt(|| sql::execute("SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(60)", &[]));
}
