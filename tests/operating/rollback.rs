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
    assert!(refusal(&mut router.command("rollback"))?.contains("has just been rolled back by itself"));
    crate::support::wait_for("the way back", || pings(&network, 1))?;

    router.ask("reload --confirm 4 --allow-resets")?;
    wait_until("the time to run out", || Ok(router.ask("show status")?.contains("was not confirmed in 4 s")))
}

#[test]
fn a_list_that_was_rolled_back_counts_as_new_once_it_is_edited() -> Result<()> {
    let (mut router, _namespaces) = alone()?;
    let list = router.config_path().with_file_name("list");
    let differs = |router: &Crowfly| anyhow::Ok(router.show::<Value>("status")?["file_differs"] == true);
    for address in ["192.0.2.1", "192.0.2.2"] {
        std::fs::write(&list, address)?;
        router.reload(&format!("{}prefix-sets: {{bad: [{{file: list}}]}}", file(0)))?;
    }
    router.ask("rollback")?;
    router.stop()?;
    router.start_again()?;
    assert!(differs(&router)?);
    std::fs::write(&list, "192.0.2.3")?;
    router.ask("restart")?;
    assert!(!differs(&router)?);
    Ok(())
}

#[test]
fn a_start_does_not_need_the_list_of_a_file_that_was_rolled_back() -> Result<()> {
    let (mut router, _namespaces) = alone()?;
    let list = router.config_path().with_file_name("list");
    let with_list = |number| format!("{}prefix-sets: {{bad: [{{file: list}}]}}", file(number));
    std::fs::write(&list, "192.0.2.1")?;
    router.reload(&with_list(1))?;
    router.ask("rollback")?;
    std::fs::remove_file(&list)?;
    router.stop()?;
    router.start_again()?;
    runs(&router, 0)?;
    assert_eq!(router.show::<Value>("status")?["file_differs"], true);

    router.stop()?;
    std::fs::write(router.config_path(), with_list(2))?;
    assert!(router.start_again().is_err(), "a file that was never tried was passed over");
    Ok(())
}

#[test]
fn a_damaged_copy_keeps_its_number_and_is_refused() -> Result<()> {
    let (mut router, _namespaces) = alone()?;
    (1..=2).try_for_each(|number| router.reload(&file(number)).map(drop))?;
    router.stop()?;
    for folder in std::fs::read_dir(router.state_dir())?.flatten().filter(|entry| entry.path().is_dir()) {
        std::fs::write(folder.path().join("1.json"), "{")?;
    }
    router.start_again()?;
    assert!(refusal(&mut router.command("rollback"))?.contains("cannot read"));
    router.ask("rollback 2")?;
    runs(&router, 0)
}

#[test]
fn a_rollback_whose_metrics_address_is_taken_says_so_until_a_reload_gets_it() -> Result<()> {
    let (router, [namespace, _host]) = alone()?;
    let at = |port| format!("{}metrics: {{listen: 127.0.0.1:{port}}}", file(0));
    [9489, 9490].into_iter().try_for_each(|port| router.reload(&at(port)).map(drop))?;
    let other = namespace.enter(|| Ok(std::net::TcpListener::bind("127.0.0.1:9489")?))?;
    assert!(
        router.ask("rollback --json")?.contains("tries again") && router.ask("show status")?.contains("tries again")
    );
    drop(other);
    router.reload(&at(9489))?;
    assert!(!router.ask("show status")?.contains("tries again"));
    namespace.enter(|| Ok(std::net::TcpStream::connect("127.0.0.1:9489").map(drop)?))
}
