//! A plan as the configuration of crowfly, FRR and BIRD.

use super::plan::{AreaType, Auth, Externals, Medium, Plan, Port};
use crate::support::Bird;
use serde_json::{Value, json};
use std::net::Ipv4Addr;

const SECRET: &str = "s3cret";

impl Port {
    /// The neighbours that multicast is not trusted to find.
    fn listed_neighbors(&self) -> &[String] {
        if matches!(self.link.medium, Medium::Nbma | Medium::PointToMultipoint) { &self.neighbors } else { &[] }
    }

    fn medium(&self, nbma: &'static str) -> &'static str {
        match self.link.medium {
            Medium::Broadcast => "broadcast",
            Medium::PointToPoint => "point-to-point",
            Medium::Nbma => nbma,
            Medium::PointToMultipoint => "point-to-multipoint",
        }
    }

    fn for_crowfly(&self) -> Value {
        let link = self.link;
        let mut ospf = json!({
            "area": link.area, "network": self.medium("nbma"), "cost": link.cost, "priority": self.priority,
            "passive": self.neighbors.is_empty(), "hello-interval": link.hello, "dead-interval": link.dead,
            "retransmit-interval": link.retransmit,
        });
        if !self.listed_neighbors().is_empty() {
            ospf["neighbors"] = self.neighbors.iter().map(|address| json!({"address": address})).collect();
            ospf["poll-interval"] = json!(1);
        }
        let key = |algorithm: &str| json!({"keys": [{"id": 1, "algorithm": algorithm, "secret": SECRET}]});
        match link.auth {
            Auth::None => {}
            Auth::Password => ospf["authentication"] = json!({"password": SECRET}),
            Auth::Md5 => ospf["authentication"] = key("md5"),
            Auth::HmacSha(bits) => ospf["authentication"] = key(&format!("hmac-sha-{bits}")),
        }
        if let Some(interval) = link.bfd {
            ospf["bfd"] = json!({"interval-ms": interval, "multiplier": 3});
        }
        json!({"ospf": ospf})
    }

    fn for_frr(&self) -> String {
        let link = self.link;
        let mut settings = vec![format!("area {}", link.area), format!("cost {}", link.cost)];
        if self.neighbors.is_empty() {
            settings.push("passive".into());
        } else {
            settings.push(format!("network {}", self.medium("non-broadcast")));
            settings.extend([format!("hello-interval {}", link.hello), format!("dead-interval {}", link.dead)]);
            settings
                .extend([format!("retransmit-interval {}", link.retransmit), format!("priority {}", self.priority)]);
        }
        match link.auth {
            Auth::None => {}
            Auth::Password => settings.extend(["authentication".into(), format!("authentication-key {SECRET}")]),
            Auth::Md5 => {
                settings.extend(["authentication message-digest".into(), format!("message-digest-key 1 md5 {SECRET}")]);
            }
            Auth::HmacSha(_) => panic!("FRR 8 has no HMAC-SHA"),
        }
        settings.extend(link.bfd.iter().flat_map(|_| ["bfd".into(), "bfd profile quick".into()]));
        settings.iter().fold(format!("interface {}\n", self.name), |text, setting| text + " ip ospf " + setting + "\n")
    }

    fn for_bird(&self) -> String {
        let (link, name) = (self.link, &self.name);
        if self.neighbors.is_empty() {
            return format!("interface \"{name}\" {{ stub; cost {}; }};\n", link.cost);
        }
        let medium = self.medium("nbma").replace("point-to-", "pointo");
        let mut text = format!(
            "interface \"{name}\" {{ type {medium}; cost {}; priority {}; hello {}; poll 1; dead {dead}; wait {dead}; \
             retransmit {}; ",
            link.cost,
            self.priority,
            link.hello,
            link.retransmit,
            dead = link.dead
        );
        for address in self.listed_neighbors() {
            text += &format!("neighbors {{ {address} eligible; }}; ");
        }
        let key = |algorithm: &str| {
            format!("authentication cryptographic; password \"{SECRET}\" {{ id 1; algorithm {algorithm}; }}; ")
        };
        text += &match link.auth {
            Auth::None => String::new(),
            Auth::Password => format!("authentication simple; password \"{SECRET}\"; "),
            Auth::Md5 => key("keyed md5"),
            Auth::HmacSha(bits) => key(&format!("hmac sha{bits}")),
        };
        text + if link.bfd.is_some() { "bfd; };\n" } else { "};\n" }
    }
}

fn merge(into: &mut Value, extra: &Value) {
    match extra {
        Value::Null => {}
        Value::Object(entries) => entries.iter().for_each(|(key, value)| merge(&mut into[key], value)),
        other => *into = other.clone(),
    }
}

impl Plan {
    pub fn for_crowfly(&self) -> String {
        let mut config = json!({"router-id": self.id, "ospf": {"graceful-restart": {"unplanned": self.graceful}}});
        for port in &self.ports {
            config["interfaces"][&port.name] = port.for_crowfly();
        }
        for (id, area) in &self.areas {
            let timers =
                |id| json!({"router-id": id, "hello-interval": 1, "dead-interval": 4, "retransmit-interval": 2});
            config["ospf"]["areas"][id.to_string()] = json!({
                "type": format!("{:?}", area.kind).to_lowercase(), "no-summary": area.no_summary,
                "ranges": area.range.iter().map(|prefix| json!({"prefix": prefix})).collect::<Value>(),
                "virtual-links": area.virtual_link.iter().map(timers).collect::<Value>(),
            });
        }
        if let Some(Externals { prefixes, metric_type, metric, gateway }) = &self.externals {
            let route = |prefix| json!({"prefix": prefix, "via": gateway.as_slice(), "blackhole": gateway.is_none()});
            config["static-routes"] = prefixes.iter().map(route).collect();
            config["ospf"]["redistribute"]["static"] = json!({"metric": metric, "metric-type": metric_type});
        }
        merge(&mut config, &self.extra);
        format!("{config:#}")
    }

    /// FRR takes its externals from the kernel.
    pub fn for_frr(&self) -> String {
        let mut lines = vec![format!("ospf router-id {}", self.id)];
        for (id, area) in &self.areas {
            let summaries = if area.no_summary { " no-summary" } else { "" };
            match area.kind {
                AreaType::Normal => {}
                AreaType::Stub => lines.push(format!("area {id} stub{summaries}")),
                AreaType::Nssa => lines.push(format!("area {id} nssa{summaries}")),
            }
            lines.extend(area.range.iter().map(|prefix| format!("area {id} range {prefix}")));
            let timers = "hello-interval 1 retransmit-interval 2 dead-interval 4";
            lines.extend(area.virtual_link.iter().map(|router| format!("area {id} virtual-link {router} {timers}")));
        }
        let polled = self.ports.iter().filter(|port| port.link.medium == Medium::Nbma).flat_map(|port| &port.neighbors);
        lines.extend(polled.map(|address| format!("neighbor {address} priority 1 poll-interval 1")));
        if let Some(Externals { metric_type, metric, .. }) = &self.externals {
            lines.push(format!("redistribute kernel metric {metric} metric-type {metric_type}"));
        }
        if self.graceful {
            lines.extend(["capability opaque", "graceful-restart", "graceful-restart helper enable"].map(String::from));
        }
        if self.tuned {
            lines.extend(
                ["throttle spf 0 1 10", "throttle lsa all 0", "lsa min-arrival 0"].map(|t| format!("timers {t}")),
            );
        }
        let interfaces: String = self.ports.iter().map(Port::for_frr).collect();
        self.edited(format!("{interfaces}router ospf\n {}\n", lines.join("\n ")))
    }

    fn edited(&self, text: String) -> String {
        self.edits.iter().fold(text, |text, (old, new)| text.replace(old, new))
    }

    fn bfd_interval(&self) -> Option<u32> {
        self.ports.iter().find_map(|port| port.link.bfd)
    }

    pub fn for_bfdd(&self) -> Option<String> {
        self.bfd_interval()
            .map(|ms| format!("bfd\n profile quick\n  receive-interval {ms}\n  transmit-interval {ms}\n"))
    }

    pub fn for_bird(&self) -> String {
        let mut text = format!("router id {};\n{}", self.id, if self.installs { Bird::KERNEL } else { "" });
        if let Some(interval) = self.bfd_interval() {
            text += &format!("protocol bfd {{ interface \"*\" {{ interval {interval} ms; multiplier 3; }}; }}\n");
        }
        let mut export = "none".to_owned();
        if let Some(Externals { prefixes, metric_type, metric, .. }) = &self.externals {
            text += "protocol static { ipv4;\n";
            text.extend(prefixes.iter().map(|prefix| format!("route {prefix} blackhole;\n")));
            text += "}\n";
            export = format!(
                "filter {{ if source != RTS_STATIC then reject; ospf_metric{metric_type} = {metric}; accept; }}"
            );
        }
        text += &format!("protocol ospf ospf1 {{ ipv4 {{ export {export}; }}; merge external yes;\n");
        if self.graceful {
            text += "graceful restart on;\n";
        }
        for (id, area) in &self.areas {
            let summaries = if area.no_summary { "no" } else { "yes" };
            text += &format!("area {} {{\n", Ipv4Addr::from(*id));
            match area.kind {
                AreaType::Normal => {}
                AreaType::Stub => text += &format!("stub; summary {summaries};\n"),
                AreaType::Nssa => text += &format!("nssa; summary {summaries};\n"),
            }
            text.extend(area.range.iter().map(|prefix| format!("networks {{ {prefix}; }};\n")));
            let timers = "{ hello 1; dead 4; retransmit 2; }";
            text.extend(area.virtual_link.iter().map(|router| format!("virtual link {router} {timers};\n")));
            text.extend(self.ports.iter().filter(|port| port.link.area == *id).map(Port::for_bird));
            text += "};\n";
        }
        self.edited(text + "}\n")
    }
}
