//! Ends a plain `cargo test` by saying what it has not run.

fn main() {
    eprintln!(
        "note: cargo test runs only the pure tests, and leaves out those that need a server; `make test` runs all"
    );
}
