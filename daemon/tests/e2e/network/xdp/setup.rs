//! What a daemon needs in order to start on xdp, and what it says when that is missing.

use super::*;
use crate::kernels::{amod_denied, amod_under};

const DROP_IN: &str = include_str!("../../../../../systemd/xdp.conf");

fn refusal(
    host: &Namespace,
    program: impl Fn() -> Command + Send + Sync + 'static,
    changes: &[&str],
) -> String {
    let host = host.clone();
    let arguments = [&Lan::XDP[..], &settings(changes)].concat();
    Daemon::start(move || host.confine(program()), &arguments).err().unwrap().to_string()
}

/// `amod` with no capabilities but these, and this limit on locked memory.
fn amod_with(capabilities: &[&str], memlock: &str) -> Command {
    let kept = capabilities.iter().map(|it| format!(",+{}", it["CAP_".len()..].to_lowercase()));
    let bounds = format!("--bounding-set=-all{}", kept.collect::<String>());
    amod_under(&["prlimit", &format!("--memlock={memlock}"), "setpriv", &bounds, "--inh-caps=-all"])
}

fn granted() -> Vec<&'static str> {
    let line = DROP_IN.lines().find_map(|line| line.strip_prefix("AmbientCapabilities="));
    line.unwrap().split(' ').collect()
}

#[test]
fn the_drop_ins_capabilities_are_enough_and_each_is_named_if_it_is_missing() {
    let Some(network) = network(1500) else { return };
    let far = launch_on(&network.far, || amod_with(&granted(), "0"), &Lan::XDP);
    let near = daemon_on(&network.near, &SOCKETS);
    let mut traffic = Traffic::start(&near, &far, FAR, 5000);
    await_bypass(&mut traffic, &far);
    traffic.finish();
    for missing in granted() {
        let others: Vec<_> = granted().into_iter().filter(|&it| it != missing).collect();
        let refusal =
            refusal(&network.router, move || amod_with(&others, "0"), &["xdp.interface=to-far"]);
        assert_eq!(refusal.matches("CAP_").count(), 1, "{refusal}");
        assert!(refusal.contains(missing), "{refusal}");
    }
}

#[test]
fn a_wrong_interface_or_mode_and_a_kernel_without_bpf_are_named() {
    let Some(network) = network(1500) else { return };
    network.far.run("ip link add plain up type bridge").unwrap();
    for (changes, cause) in [
        (&["xdp.interface=eth9"][..], "\"eth9\": check xdp.interface"),
        (&["xdp.interface=lo"], "not an Ethernet interface"),
        (&["xdp.mode=zero-copy"], "refuses zero-copy mode on it: its driver does not say how long"),
        (&["xdp.mode=copy", "xdp.interface=plain"], "refuses native mode"),
    ] {
        let refusal = refusal(&network.far, amod, changes);
        assert!(refusal.contains(cause), "{refusal}");
    }
    for (errno, cause) in [(libc::ENOSYS, "CONFIG_BPF_SYSCALL"), (libc::EPERM, "seccomp")] {
        let refusal = refusal(&network.far, move || amod_denied(libc::SYS_bpf, errno), &[]);
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert!(!has_program(&network.far));
    let bridged = xdp_on(&network.far, &settings(&["xdp.interface=plain", "listen=10.0.2.2"]));
    assert_eq!(bridged.status().unwrap()["xdp"]["mode"], "generic");
    until("it warns", || bridged.log().contains("xdp receives nothing"));
}

#[test]
fn another_program_on_the_interface_is_left_alone() {
    let Some(network) = network(1500) else { return };
    let (near, far) = (daemon_on(&network.near, &SOCKETS), xdp_on(&network.far, &[]));
    std::thread::scope(|scope| {
        for mode in ["xdp.mode=auto", "xdp.mode=generic"] {
            let host = &network.far;
            scope.spawn(move || {
                let refusal = refusal(host, amod, &[mode]);
                assert!(refusal.contains("has an XDP program already"), "{refusal}");
            });
        }
    });
    let mut traffic = Traffic::start(&near, &far, FAR, 5000);
    await_bypass(&mut traffic, &far);
    traffic.finish();
}

#[test]
fn auto_never_takes_xdp_and_xdp_does_without_io_uring() {
    let Some(network) = network(1500) else { return };
    let near = xdp_on(&network.near, &SOCKETS);
    assert!(near.status().unwrap()["xdp"].is_null() && !has_program(&network.near));
    let denied = || amod_denied(libc::SYS_io_uring_setup, libc::EPERM);
    let far = launch_on(&network.far, denied, &Lan::XDP);
    let mut traffic = Traffic::start(&near, &far, FAR, 5000);
    await_bypass(&mut traffic, &far);
    traffic.finish();
}

#[test]
fn a_queue_that_is_slow_to_come_free_is_waited_for() {
    use rustix::net::xdp::{SocketAddrXdp, SocketAddrXdpFlags, XdpUmemReg, XdpUmemRegFlags};
    use rustix::net::{AddressFamily, SocketFlags, SocketType, netdevice, sockopt};
    #[repr(align(65536))]
    struct Page(#[expect(dead_code)] [u8; 65536]);

    let Some(network) = network(1500) else { return };
    let umem = Box::new(Page([0; 65536]));
    let occupy = || {
        let (family, flags) = (AddressFamily::XDP, SocketFlags::CLOEXEC);
        let fd = rustix::net::socket_with(family, SocketType::RAW, flags, None)?;
        let (addr, flags) = (&raw const *umem as u64, XdpUmemRegFlags::empty());
        let umem = XdpUmemReg {
            addr,
            len: 65536,
            chunk_size: 2048,
            headroom: 0,
            flags,
            tx_metadata_len: 0,
        };
        sockopt::set_xdp_umem_reg(&fd, umem)?;
        sockopt::set_xdp_umem_fill_ring_size(&fd, 1)?;
        sockopt::set_xdp_umem_completion_ring_size(&fd, 1)?;
        sockopt::set_xdp_rx_ring_size(&fd, 1)?;
        let index = netdevice::name_to_index(UdpSocket::bind("127.0.0.1:0")?, "eth0")?;
        rustix::net::bind(&fd, &SocketAddrXdp::new(SocketAddrXdpFlags::empty(), index, 0))?;
        Ok(fd)
    };
    let occupant = network.far.within(occupy).unwrap();
    let directory = tempfile::tempdir().unwrap();
    let (log, socket) = (directory.path().join("log"), directory.path().join("amo.sock"));
    let mut command = network.far.confine(amod());
    command.args(Lan::XDP).arg("--socket").arg(socket).stderr(std::fs::File::create(&log).unwrap());
    let _daemon = Process::spawn(&mut command).unwrap();
    let has_logged = |text| std::fs::read_to_string(&log).unwrap().contains(text);
    until("it says that it waits", || has_logged("waiting for the kernel"));
    drop(occupant);
    until("it starts", || has_logged("ready"));
}

/// A bond takes the same way through the code, and the guest of the package's check has one.
#[test]
fn an_interface_with_ports_takes_generic_mode_and_refuses_native() {
    let Some(network) = network(1500) else { return };
    for line in [
        "ip address flush dev eth0",
        "ip link add upper up type bridge",
        "ip link set eth0 master upper",
        "ip address add 10.0.2.2/24 dev upper",
        "ip route add default via 10.0.2.1",
    ] {
        network.far.run(line).unwrap();
    }
    for mode in ["xdp.mode=copy", "xdp.mode=zero-copy"] {
        let refusal = refusal(&network.far, amod, &[mode, "xdp.interface=upper"]);
        assert!(refusal.contains("native mode runs on its ports"), "{refusal}");
    }
    let near = xdp_on(&network.near, &[]);
    let far = xdp_on(&network.far, &["--set", "xdp.interface=upper"]);
    assert_eq!(far.status().unwrap()["xdp"]["mode"], "generic");
    let mut traffic = Traffic::start(&near, &far, FAR, 5000);
    await_bypass(&mut traffic, &far);
    traffic.finish();
}
