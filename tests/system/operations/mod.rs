//! Running an installation: `top`, metrics, readiness notification and completions.

mod metrics;
mod notify;
mod top;

use std::process::Command;

use crate::fixture::Site;

#[test]
fn bash_completes_commands_and_flags() {
    let site = Site::without_svcd();
    let script = site.run("completions bash").succeeds();
    std::fs::write(site.root().join("script"), script).unwrap();
    let mut bash = Command::new("bash");
    bash.arg("-c").arg(
        r#"source ./script
        COMP_WORDS=(crossmem met) COMP_CWORD=1; _crossmem crossmem met crossmem
        echo "${COMPREPLY[@]}"
        COMP_WORDS=(crossmem hub --repos) COMP_CWORD=2; _crossmem crossmem --repos hub
        echo "${COMPREPLY[@]}""#,
    );
    assert_eq!(site.spawn(bash).succeeds(), "metrics\n--repository\n");
}
