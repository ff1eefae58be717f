//! The workloads that are derived from the TPC's.

fn main() -> std::process::ExitCode {
    bench::driver::main("tpc", bench::tpc::PARTS)
}
