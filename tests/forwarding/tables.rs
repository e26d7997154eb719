//! `kernel.table`, for a table that rules lead to.

use crate::network::{Network, flows};
use crate::router::{Engine, view};
use crate::support::{crowfly, launch, wait_until};
use anyhow::Result;
use serde_json::json;

on_both_engines!(
    a_table_serves_only_the_packets_that_the_kernel_looks_up_in_it,
    two_routers_that_reach_for_the_same_ports_at_once_both_start
);

fn a_table_serves_only_the_packets_that_the_kernel_looks_up_in_it(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network
        .router
        .ip("rule add iif p0 lookup 7\nroute add 242.0.0.0/8 via 10.0.2.2\nroute add 244.0.0.0/8 via 10.0.1.2")?;
    let config = network.config(json!({"kernel": {"table": 7}, "dataplane": {"accept-bypass": true}}));
    let mut router = crowfly(&network.router, &config)?;
    network.wait_fast(&router, 0, 1, &flows(0, 1, 16))?;
    assert_eq!(network.carry(1, &flows(2, 1, 16))?, [2; 16], "the main table serves p1");
    assert_eq!(network.carry(0, &flows(0, 3, 16))?, [1; 16], "the main table serves what table 7 has no route for");
    assert!(view(&router, "p1")?.kernel_path.concat().contains("no ip rule looking them up in table 7"));

    network.router.ip("route add 244.0.0.0/8 via 10.0.2.2 table 7")?;
    network.wait_fast(&router, 0, 2, &flows(0, 3, 16))?;
    network.router.ip("rule add iif p1 lookup 7")?;
    network.wait_fast(&router, 1, 0, &flows(1, 0, 16))?;

    let second = json!({"interfaces": {"p2": {}}, "static-routes": [{"prefix": "245.0.0.0/8", "via": "10.0.2.2"}]});
    let mut of_main = crowfly(&network.router, &second.to_string())?;
    assert_eq!(view(&of_main, "p2")?.port_reason.unwrap(), "p2 is a port of the crowfly for table 7");
    wait_until("its route", || Ok(network.router.ip("route show table main")?.contains("245.0.0.0/8")))?;
    of_main.stop()?;
    network.wait_fast(&router, 0, 2, &flows(0, 3, 16))?;

    let refusal = router.reload(&network.config(json!({}))).unwrap_err();
    assert!(format!("{refusal:#}").contains("changing kernel.table"), "{refusal:#}");
    router.stop()?;
    assert_eq!(network.router.ip("route show table 7")?.trim(), "244.0.0.0/8 via 10.0.2.2 dev p2");
    Ok(())
}

fn two_routers_that_reach_for_the_same_ports_at_once_both_start(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    for _ in 0..2 {
        let spawn = |table| launch().spawn(&network.router, &network.config(json!({"kernel": {"table": table}})));
        let mut routers = [spawn(7)?, spawn(8)?];
        routers.iter_mut().try_for_each(|router| router.wait_ready())?;
        for port in ["p0", "p1", "p2"] {
            let yields = |at: usize| {
                anyhow::Ok(view(&routers[at], port)?.port_reason.is_some_and(|it| it.contains("the crowfly for table")))
            };
            wait_until("one of them to have the port", || Ok(yields(0)? != yields(1)?))?;
        }
        routers.iter_mut().try_for_each(|router| router.stop().map(drop))?;
    }
    Ok(())
}
