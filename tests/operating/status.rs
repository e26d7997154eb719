//! `show status`, and its metrics.

use crate::support::{Crowfly, Namespace, crowfly, veth, wait_for};
use anyhow::{Result, ensure};
use serde_json::{Value, json};

fn config(id: u8, ospf3_hello: u8) -> String {
    let section = |hello| json!({"network": "point-to-point", "hello-interval": hello});
    let link = json!({"address": format!("10.0.0.{id}/24"), "ospf": section(1), "ospf3": section(ospf3_hello)});
    json!({"router-id": format!("1.1.1.{id}"), "metrics": {"listen": "127.0.0.1:9489"}, "interfaces": {"eth0": link}})
        .to_string()
}

fn says(router: &Crowfly, namespace: &Namespace, words: &str, metrics: &[&str]) -> Result<()> {
    wait_for(words, || {
        let (status, page) = (
            router.ask("show status")?,
            namespace.sh("printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' | socat -t 30 - TCP:127.0.0.1:9489")?,
        );
        ensure!(status.contains(words), "{status}");
        ensure!(metrics.iter().all(|metric| page.contains(&format!("\ncrowfly_{metric}\n"))), "{page}");
        Ok(())
    })
}

#[test]
fn it_shows_the_file_a_trial_a_drain_and_a_fault_of_ospfv3_without_a_flag() -> Result<()> {
    let (near, far) = (Namespace::new("near")?.with_ipv6()?, Namespace::new("far")?.with_ipv6()?);
    veth(&near, "eth0", &far, "eth0")?;
    let (router, peer) = (crowfly(&near, &config(1, 1))?, crowfly(&far, &config(2, 1))?);
    let says = |words, metrics: &[&str]| says(&router, &near, words, metrics);
    says(
        "1 of 1 Full in OSPFv2, 1 of 1 Full in OSPFv3",
        &["confirm_pending 0", "drained 0", "problems{family=\"ipv6\"} 0"],
    )?;
    says("problems    none", &[])?;

    for (text, words, metric) in [
        (format!("# a remark\n{}", config(1, 1)), "is what runs", "config_file_differs 0"),
        ("interfaces: 7".to_owned(), "a reload would be refused: ", "config_file_differs 1"),
        (
            config(1, 1).replace("1.1.1.1\"", "1.1.1.1\", \"hostname\": \"r1\""),
            "differs from what runs",
            "config_file_differs 1",
        ),
    ] {
        std::fs::write(router.config_path(), text)?;
        says(words, &[metric])?;
    }
    router.ask("reload --confirm 1h --allow-resets")?;
    router.ask("drain --wait 0")?;
    says("run `crowfly confirm` within ", &["confirm_pending 1", "config_file_differs 0"])?;
    says("drained     the router, for ", &["drained 1"])?;

    peer.reload(&config(2, 2))?;
    says("its hello interval is 2 s, ours 1 s", &["problems{family=\"ipv4\"} 0"])?;
    let status: Value = router.show("status")?;
    assert_eq!((&status["problems"][0]["family"], &status["hostname"]), (&json!("ipv6"), &json!("r1")));
    drop(peer);
    says("the OSPF neighbor 1.1.1.2 was lost", &["problems{family=\"ipv4\"} 1"])
}
