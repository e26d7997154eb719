//! Returning to an earlier configuration.

use crate::support::{Crowfly, Namespace, crowfly, host, wait_until};
use crate::{beside_bird, pings, refusal};
use anyhow::Result;
use serde_json::{Value, json};
use std::os::unix::fs::PermissionsExt;

fn file(number: u8) -> String {
    format!(
        "# file {number}\ninterfaces: {{a: {{ospf: {{authentication: {{password: secret{number}}}}}}}}}\n\
         static-routes: [{{prefix: 192.0.{number}.0/24, blackhole: true}}]\n"
    )
}

fn alone() -> Result<(Crowfly, [Namespace; 2])> {
    let namespace = Namespace::new("router")?;
    let host = host(&namespace, "a", "10.1.1")?;
    Ok((crowfly(&namespace, &file(0))?, [namespace, host]))
}

fn runs(router: &Crowfly, number: u8) -> Result<()> {
    wait_until(&format!("file {number} to run"), || {
        let routes = router.ask("show routes --prefix 192.0.0.0/16")?;
        Ok(routes.matches("192.0.").count() == 1 && routes.contains(&format!("192.0.{number}.0/24")))
    })
}

#[test]
fn any_of_the_last_ten_comes_back_also_after_a_stop_and_no_secret_shows() -> Result<()> {
    let (mut router, _namespaces) = alone()?;
    assert!(refusal(&mut router.command("rollback"))?.contains("no other configuration has run"));
    (1..=11).try_for_each(|number| router.reload(&file(number)).map(drop))?;
    let printed = router.ask("rollback")?;
    assert!(
        printed.contains("+ static-routes: {prefix: 192.0.10.0/24") && printed.contains("a secret changes"),
        "{printed}"
    );
    runs(&router, 10)?;
    assert_eq!(router.show::<Value>("status")?["file_differs"], true);
    assert!(refusal(&mut router.command("restart"))?.contains("tried and rolled back"));

    router.stop()?;
    router.start_again()?;
    runs(&router, 10)?;
    let listed = router.ask("show rollbacks")? + &router.ask("show history")? + &router.log();
    assert!(listed.contains("9  20") && !listed.contains("10 20") && !listed.contains("secret1"), "{listed}");
    assert!(refusal(&mut router.command("rollback 10"))?.contains("only 9 configurations"));
    router.ask("rollback 9 --dry-run")?;
    assert_eq!(router.ask("rollback 9 --print")?, file(3));
    router.ask("rollback 9")?;
    runs(&router, 3)?;
    std::fs::write(router.config_path(), router.ask("rollback 0 --print")?)?;
    assert_eq!(router.show::<Value>("status")?["file_differs"], false);
    router.ask("restart")?;
    runs(&router, 3)?;

    let folders = std::fs::read_dir(router.state_dir())?.flatten().filter(|entry| entry.path().is_dir());
    let kept = Vec::from_iter(folders.flat_map(|folder| std::fs::read_dir(folder.path())).flatten().flatten());
    assert_eq!(
        Vec::from_iter(kept.iter().flat_map(|it| it.metadata()).map(|it| it.permissions().mode() & 0o777)),
        [0o600; 10]
    );
    Ok(())
}

#[test]
fn it_ends_a_trial_at_once_and_the_file_that_failed_is_not_kept() -> Result<()> {
    let (router, _namespaces) = alone()?;
    router.reload(&file(1))?;
    for (back, earlier) in [(1, 1), (2, 0)] {
        std::fs::write(router.config_path(), file(2))?;
        router.ask("reload --confirm 600")?;
        runs(&router, 2)?;
        assert_eq!(router.show::<Value>("rollbacks")?[0]["by"], "trial");
        router.ask(&format!("rollback {back}"))?;
        runs(&router, earlier)?;
        assert!(refusal(&mut router.command("confirm"))?.contains("rolled back, as the operator asked for it"));
    }
    assert!(!router.ask("show rollbacks")?.contains("192.0.2.0"));
    router.ask("reload --confirm 600")?;
    router.ask("confirm")?;
    router.ask("rollback")?;
    runs(&router, 0)
}

#[test]
fn a_trial_that_costs_an_adjacency_ends_by_itself_unless_that_is_allowed() -> Result<()> {
    let mut network = beside_bird(json!({}))?;
    network[1].extra = json!({"interfaces": {"eth0": {"ospf": {"shutdown": true}}}});
    let router = network.crowfly(1);
    std::fs::write(router.config_path(), network[1].for_crowfly())?;
    router.ask("reload --confirm 3600")?;
    wait_until("the rollback", || Ok(router.show::<Value>("status")?["confirm_seconds_left"].is_null()))?;
    assert!(
        router.ask("show history")?.contains("rolled back, as the OSPFv2 adjacency with 10.255.0.2 on eth0 was lost")
    );
    crate::support::wait_for("the way back", || pings(&network, 1))?;

    router.ask("reload --confirm 4 --allow-resets")?;
    wait_until("the time to run out", || Ok(router.ask("show status")?.contains("was not confirmed in 4 s")))
}
