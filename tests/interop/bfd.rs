//! BFD beside BIRD's: with authentication, and on one machine.

use crate::support::*;
use anyhow::Result;
use serde_json::Value;

crate::cases! {
    a_simple_password_works_with_bird: authenticated("simple", "simple");
    keyed_md5_works_with_bird: authenticated("keyed-md5", "keyed md5");
    meticulous_sha1_works_with_bird: authenticated("meticulous-keyed-sha1", "meticulous keyed sha1");
    both_work_when_crowfly_starts_first: on_one_machine(true);
    both_work_when_bird_starts_first: on_one_machine(false);
}

fn ours(bfd: &str) -> String {
    format!(
        "interfaces: {{core: {{ospf: {{network: p2p, hello-interval: 1, dead-interval: 20, bfd: {{interval-ms: 500, multiplier: 9, {bfd}}}}}}}}}"
    )
}

fn cabled(near: &Namespace, name: &str, network: &str) -> Result<Namespace> {
    let far = Namespace::new("far")?;
    veth(near, name, &far, "core")?;
    near.address(name, &format!("{network}.1/24"))?;
    far.address("core", &format!("{network}.2/24"))?;
    Ok(far)
}

fn neighbor(far: &Namespace, options: &str) -> Result<Bird> {
    Bird::start(
        far,
        &format!(
            "router id 2.2.2.2; protocol bfd {{ interface \"*\" {{ interval 500 ms; multiplier 9; {options} }}; }}
             protocol ospf v2 {{ area 0 {{ interface \"core\" {{ type ptp; hello 1; dead 20; bfd on; }}; }}; }}"
        ),
    )
}

fn await_session(router: &Crowfly) -> Result<()> {
    wait_until("crowfly's session", || {
        Ok(router.show::<Vec<Value>>("bfd")?.iter().any(|it| it["state"] == "Up" && it["remote_state"] == "Up"))
    })
}

fn authenticated(algorithm: &str, as_bird_says: &str) -> Result<()> {
    let near = Namespace::new("near")?;
    let far = cabled(&near, "core", "10.0.0")?;
    let keys = format!("passive: true, authentication: {{algorithm: {algorithm}, keys: {{id: 7, secret: sesame}}}}");
    let router = crowfly(&near, &ours(&keys))?;
    let _bird = neighbor(&far, &format!("authentication {as_bird_says}; password \"sesame\" {{ id 7; }};"))?;
    await_session(&router)
}

fn on_one_machine(crowfly_is_first: bool) -> Result<()> {
    let near = Namespace::new("near")?;
    let (far, uplink) = (cabled(&near, "core", "10.0.0")?, cabled(&near, "wan", "10.0.1")?);
    let session_with = |namespace, host| {
        Bird::start(namespace, &format!("router id 10.9.9.{host}; protocol bfd {{ neighbor 10.0.1.{host}; }}"))
    };
    let _peers = [neighbor(&far, "")?, session_with(&uplink, 1)?];
    let first = crowfly_is_first.then(|| crowfly(&near, &ours(""))).transpose()?;
    first.iter().try_for_each(await_session)?;
    let beside = session_with(&near, 2)?;
    let is_up = || Ok(beside.ask("show bfd sessions")?.contains(" Up "));
    wait_until("BIRD's session", is_up)?;
    let router = first.map_or_else(|| crowfly(&near, &ours("")), Ok)?;
    await_session(&router)?;
    beside.ask("restart bfd1")?;
    wait_until("BIRD's session again", is_up)?;
    router.ask("restart")?;
    await_session(&router)
}
