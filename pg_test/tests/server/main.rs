//! Tests that drive a real server over a connection, one module for each behaviour.
//! They share one binary, so that the harness is linked once.

mod analyze_invisible;
mod beside_maintenance;
mod column_lifetime;
mod column_recording;
mod docs;
mod dynamic_sampling;
mod faults;
mod feedback_memory;
mod feedback_noticing;
mod feedback_repair;
mod gate;
mod harness;
mod hooks_harmless;
mod hooks_invisible;
mod index_edits;
mod index_planner;
mod index_sampling;
mod layout;
mod merge_stats;
mod misleading;
mod owners_code;
mod partial;
mod quiet;
mod random_estimates;
mod reading_rows;
mod scheduling;
mod search_terms;
mod show_histogram;
mod smoke;
mod soak;
mod stored;
mod surface;
mod unusual_tables;
mod upgrade;
mod versions;
