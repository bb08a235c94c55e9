//! The congestion harness carries both kinds of traffic over its delay line.

use std::process::Command;

#[test]
fn a_short_trial_measures_both_transports_and_judges_their_ratio() {
    if !rustix::process::geteuid().is_root() || !std::path::Path::new("/dev/net/tun").exists() {
        assert!(std::env::var_os("AMO_TEST_STRICT").is_none(), "it needs root and /dev/net/tun");
        return eprintln!("SKIPPED the congestion harness, which needs root and /dev/net/tun");
    }
    let mut command = Command::new(env!("CARGO_BIN_EXE_amo-bench"));
    let output =
        command.args(["congestion", "loss", "--time", "500ms", "--json"]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let row: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let [amo, tcp, ratio] = ["amo", "tcp", "ratio"].map(|field| row[field].as_f64().unwrap());
    // With no delay or no loss, either would go far faster.
    assert!([amo, tcp].iter().all(|&megabits| 0.0 < megabits && megabits < 20.0), "{row}");
    assert!((ratio - amo / tcp).abs() < 1e-9 && row["met"] == (ratio >= 0.8), "{row}");
}
