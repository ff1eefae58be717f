//! The benchmark.

fn main() -> std::process::ExitCode {
    bench::driver::main("bench", bench::parts::PARTS)
}
