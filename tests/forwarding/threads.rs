//! What the router's threads do and leave undone: who waits for whom, and what an idle router asks of the kernel.

use crate::network::{Network, flows};
use crate::router::{Engine, thread, view};
use crate::support::{Crowfly, Launch, Process, Signal, launch, wait_until};
use crate::watching::{DENIED, PERMITTED, denying, to_port};
use anyhow::{Result, ensure};
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, waitpid};
use serde_json::{Value, json};
use std::process::Command;
use std::time::Duration;

fn filtering(port: u16) -> Value {
    let metrics = json!({"listen": "127.0.0.1:9489"});
    json!({"metrics": metrics, "filters": {"edge": denying(port)}, "interfaces": {"p0": {"filter": {"in": "edge"}}}})
}

/// As strace prints them in numbers, for it cannot tell the protocol of a socket in another namespace.
const LINK_DUMP: &str = "nlmsg_type=0x12, nlmsg_flags=0x301";
const ETHTOOL: &str = "0x8946";

/// The calls of these kinds that the router's threads make during `work`, as strace prints them.
fn system_calls(router: &Crowfly, kinds: &str, work: impl FnOnce() -> Result<()>) -> Result<String> {
    let options = ["-f", "-X", "raw", "-e", &format!("trace={kinds}"), "-p", &router.process.id().to_string()];
    let mut strace = Process::spawn(Command::new("strace").args(options))?;
    wait_until("strace", || Ok(strace.log().contains("attached")))?;
    work()?;
    strace.signal(Signal::SIGTERM)?;
    strace.wait().map(|_| strace.log())
}

#[test]
fn the_metrics_and_every_question_are_answered_while_a_reload_is_stuck() -> Result<()> {
    let network = Network::new(Engine::Xdp)?;
    let router = Launch { arguments: vec!["--log-level=debug".into()], ..launch() }
        .start(&network.router, &network.config(filtering(DENIED)))?;
    network.wait_all_fast(&router)?;
    network.stops(&to_port(DENIED))?;
    let compilations = || router.log().matches("compiling 1 filters").count();
    assert_eq!(compilations(), 1);

    let supervisor = thread(&router, "supervisor")?;
    ptrace::seize(supervisor, ptrace::Options::empty())?;
    ptrace::interrupt(supervisor)?;
    waitpid(supervisor, Some(WaitPidFlag::__WALL))?;
    std::fs::write(router.config_path(), network.config(filtering(PERMITTED)))?;
    let mut reload = Process::spawn(&mut router.command("reload"))?;
    let ask = || {
        wait_until("the reload to begin", || Ok(compilations() == 2))?;
        let metrics =
            network.router.sh("printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' | socat -t 30 - TCP:127.0.0.1:9489")?;
        ensure!(metrics.contains("crowfly_filter_hits_total{filter=\"edge\",rule=\"1\"} 2\n"), "{metrics}");
        ensure!(metrics.contains("crowfly_port_forwarded_packets_total{port=\"p0\"}"), "{metrics}");
        let shown = ["counters", "filters", "interfaces", "routes", "config"].map(|what| format!("show {what}"));
        let others = ["explain 242.0.0.1 --from 241.0.0.1", "clear counters"].map(str::to_owned);
        shown.iter().chain(&others).try_for_each(|words| router.ask(words).map(drop))
    };
    let (answered, was_stuck) = (ask(), reload.ended().is_none());
    ptrace::detach(supervisor, None)?;
    answered?;
    assert!(was_stuck && reload.wait()?.success());
    network.stops(&to_port(PERMITTED))?;
    assert_eq!(compilations(), 2, "the reload has compiled the file more than once");
    Ok(())
}

#[test]
fn an_idle_router_reads_no_links_and_still_notices_what_the_kernel_does_not_announce() -> Result<()> {
    let network = Network::new(Engine::Xdp)?.with_ipv6()?;
    let router = network.start(json!({"interfaces": {"p0": {"address": "2001:db8::1/64"}}}))?;
    // Addresses take a moment to settle. The supervisor asks each driver about its queues whenever it looks at the machine.
    wait_until("three looks without a reading", || {
        let calls = system_calls(&router, "sendto,sendmsg,ioctl", || {
            std::thread::sleep(Duration::from_millis(3200));
            Ok(())
        })?;
        Ok(calls.matches(ETHTOOL).count() > 20 && !calls.contains(LINK_DUMP))
    })?;
    let calls = system_calls(&router, "sendto,sendmsg", || {
        network.router.sysctl("net.ipv6.conf.p1.disable_ipv6", "1")?;
        wait_until("the change", || Ok(view(&router, "p1")?.notes().contains("IPv6 being disabled")))
    })?;
    let readers = calls.lines().filter(|line| line.contains(LINK_DUMP));
    let readers = std::collections::BTreeSet::from_iter(
        readers.filter_map(|line| line.split([' ', ']']).find_map(|it| it.parse().ok())),
    );
    assert_eq!(readers, [thread(&router, "links")?.as_raw()].into(), "{calls}");
    Ok(())
}

/// A worker that waited for its timer, or for a full batch, would come out of `poll` with nothing ready.
#[test]
fn a_single_packet_wakes_a_sleeping_worker() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    let router = network.start(json!({}))?;
    wait_until("a worker that a socket has woken", || {
        // strace does not show how the call ends that it has interrupted.
        let after_a_pause = |_| {
            std::thread::sleep(Duration::from_millis(20));
            network.carry(0, &flows(0, 1, 1)).map(drop)
        };
        Ok(system_calls(&router, "poll", || (0..3).try_for_each(after_a_pause))?.contains("revents=0x1"))
    })
}
