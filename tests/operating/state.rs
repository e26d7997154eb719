//! Every version of the state file that was ever written must open whole.

use crowfly::internals::host::state::{Ending, State};
use crowfly::internals::host::{blocks::BlockList, drains::DrainList, kept::KeptConfig, lasting::Lasting};
use serde_json::{Value, json};

fn version_1(ending: Value) -> Value {
    let change = |set, was| json!({"interface": 2, "set": set, "was": was});
    let sysctl = |key| change(json!({"sysctl": [key, 1]}), json!({"sysctl": [key, 0]}));
    json!({
        "version": 1,
        "kernel": "6f1c1d0e-8d0b-4c55-9a4e-0d3c8f5b7a21/4097",
        "sequence": 1_800_000_000,
        "ending": ending,
        "changes": [
            sysctl("forwarding"),
            sysctl("ignore_routes_with_linkdown"),
            sysctl("promote_secondaries"),
            sysctl("rp_filter"),
            change(json!({"vlan_stripping": false}), json!({"vlan_stripping": true})),
            change(json!({"address": ["10.0.1.1/24", true]}), json!({"address": ["10.0.1.1/24", false]})),
            change(json!({"enabled": true}), json!({"enabled": false})),
        ],
    })
}

#[test]
fn a_state_file_of_version_1_opens_whole() -> anyhow::Result<()> {
    for (written, ending) in [
        (json!("stopped"), Ending::Stopped),
        (json!("running"), Ending::Running),
        (json!({"restarting": {"until": 1_800_000_120}}), Ending::Restarting { until: 1_800_000_120 }),
    ] {
        let file = version_1(written);
        let state = State::parse(file.to_string().as_bytes())?;
        assert_eq!((state.ending, state.sequence), (ending, 1_800_000_000));
        assert_eq!(serde_json::to_value(&state)?["changes"], file["changes"]);
        assert_eq!(state.handover, Default::default());
    }
    Ok(())
}

/// The first two were written by a router that was restarting, with one BFD session.
#[test]
fn a_real_file_of_each_version_opens_whole() -> anyhow::Result<()> {
    for bytes in [
        &include_bytes!("states/version-1.json")[..],
        include_bytes!("states/version-2.json"),
        include_bytes!("states/version-2-with-every-field.json"),
    ] {
        let (file, read) = (serde_json::from_slice::<Value>(bytes)?, serde_json::to_value(State::parse(bytes)?)?);
        for (field, value) in file.as_object().into_iter().flatten().filter(|(field, _)| *field != "version") {
            assert_eq!(read[field], *value, "{field}");
        }
    }
    Ok(())
}

#[test]
fn a_real_copy_of_a_confirmed_configuration_opens_whole() -> anyhow::Result<()> {
    let bytes = include_bytes!("states/confirmed-version-1.json");
    let mut confirmed = crowfly::internals::host::confirmed::Confirmed::parse(bytes)?;
    assert_eq!(serde_json::to_value(&confirmed)?, serde_json::from_slice::<Value>(bytes)?);
    assert_eq!(confirmed.source.open("crowfly.yaml".as_ref(), &Default::default(), drop)?.0.interfaces.0.len(), 4);
    Ok(())
}

#[test]
fn a_real_copy_of_an_applied_configuration_opens_whole() -> anyhow::Result<()> {
    let stored = crowfly::internals::host::applied::Stored::parse(include_bytes!("states/applied-version-1.json"))?;
    assert_eq!(
        stored.sources[0].unpack()?.open("crowfly.yaml".as_ref(), &Default::default(), drop)?.0.interfaces.0.len(),
        2
    );
    Ok(())
}

/// As after a reboot.
fn opens_whole<T: Lasting>(bytes: &[u8]) -> anyhow::Result<T> {
    let mut file: serde_json::Map<String, Value> = serde_json::from_slice(bytes)?;
    file["kernel"] = json!("an earlier boot/1");
    let read = T::parse(&serde_json::to_vec(&file)?)?.expect("it is this namespace's");
    file.retain(|field, _| field != "version" && field != "kernel");
    assert_eq!(serde_json::to_value(&read)?, Value::Object(file));
    Ok(read)
}

#[test]
fn real_files_of_blocks_drains_and_earlier_configurations_open_whole() -> anyhow::Result<()> {
    assert_eq!(opens_whole::<BlockList>(include_bytes!("states/blocks-version-1.json"))?.blocks.len(), 4);
    assert!(opens_whole::<DrainList>(include_bytes!("states/drains-version-1.json"))?.interfaces.contains_key("eth1"));
    let kept = opens_whole::<KeptConfig>(include_bytes!("states/kept-version-1.json"))?;
    assert_eq!(kept.source.unpack()?.open("crowfly.yaml".as_ref(), &Default::default(), drop)?.0.interfaces.0.len(), 4);
    Ok(())
}

#[test]
fn a_state_file_of_a_later_version_is_refused_by_name() {
    let refusal = State::parse(br#"{"version": 3}"#).unwrap_err().to_string();
    assert!(refusal.contains("its version is 3"), "{refusal}");
}
