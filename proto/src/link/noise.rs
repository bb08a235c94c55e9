//! The link handshake: Noise's NNpsk0, in two datagrams of one size that carry no data.

use alloc::boxed::Box;
use core::net::{IpAddr, SocketAddr};

use ring::hmac;
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::{CryptoResolver, DefaultResolver, RingResolver};
use snow::types::{Cipher, Dh, Hash, Random};
use snow::{Builder, HandshakeState};

use super::keys::{Key, Secret, prefix};
use super::session::Session;
use crate::Time;
use crate::wire::{Header, Kind, WireError, Writer};

const PROTOCOL: &str = "Noise_NNpsk0_25519_AESGCM_SHA256";

/// Where the Noise message starts, and where the signature does. Noise's prologue is the part of
/// Hello that comes before its message.
const MESSAGE_AT: usize = Header::SIZE + 4;
const MAC_AT: usize = MESSAGE_AT + 48;
const MAC_SIZE: usize = 32;

/// Hello or Welcome: the header, a number, a Noise message and a signature.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct HandshakeMessage([u8; Self::SIZE]);

impl HandshakeMessage {
    const SIZE: usize = MAC_AT + MAC_SIZE;

    pub(super) fn parse(datagram: &[u8]) -> Result<Self, WireError> {
        datagram.try_into().map(Self).map_err(|_| WireError::Invalid("handshake length"))
    }

    /// Writes the message to the front of `buffer`, and returns its length.
    pub(super) fn copy_to(&self, buffer: &mut [u8]) -> usize {
        buffer[..Self::SIZE].copy_from_slice(&self.0);
        Self::SIZE
    }

    fn begin(header: Header, number: u32) -> Self {
        let mut this = Self([0; Self::SIZE]);
        let mut out = Writer::new(&mut this.0);
        header.write(Kind::Handshake, &mut out);
        out.u32(number);
        this
    }

    /// Hello's attempt, or Welcome's session id.
    pub(super) fn number(&self) -> u32 {
        u32::from_le_bytes(prefix(&self.0[Header::SIZE..]))
    }

    /// The bytes that are signed: a Welcome's signature also covers that of the Hello which it
    /// answers.
    fn signed(&self, hello: Option<&Self>) -> [u8; Self::SIZE] {
        let mut text = self.0;
        text[MAC_AT..].copy_from_slice(hello.map_or(&[0; MAC_SIZE], |hello| &hello.0[MAC_AT..]));
        text
    }

    fn complete(&mut self, noise: &mut HandshakeState, secret: &Secret, hello: Option<&Self>) {
        // `snow` wants room for a tag beyond the end of the message.
        let len = noise.write_message(&[], &mut self.0[MESSAGE_AT..]);
        assert_eq!(len.ok(), Some(MAC_AT - MESSAGE_AT), "it is this end's turn");
        let mac = hmac::sign(&secret.mac, &self.signed(hello));
        self.0[MAC_AT..].copy_from_slice(mac.as_ref());
    }

    pub(super) fn is_signed_with(&self, secret: &Secret, hello: Option<&Self>) -> bool {
        hmac::verify(&secret.mac, &self.signed(hello), &self.0[MAC_AT..]).is_ok()
    }

    fn read_into(&self, noise: &mut HandshakeState) -> Option<()> {
        noise.read_message(&self.0[MESSAGE_AT..MAC_AT], &mut []).ok().map(drop)
    }

    /// The id of the session that this Hello asks for. A copy from the same source gets that id
    /// too.
    pub(super) fn session_id(&self, secret: &Secret, source: SocketAddr) -> u32 {
        let ip = match source.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let mut name = hmac::Context::with_key(&secret.session_id_key);
        for part in [&self.0[MAC_AT..], &ip.octets(), &source.port().to_le_bytes()] {
            name.update(part);
        }
        u32::from_le_bytes(prefix(name.sign().as_ref()))
    }
}

/// An initiator's side of a handshake. It keeps its ephemeral key, not `snow`'s state, which cannot
/// be cloned; the state is built again when Welcome comes.
#[derive(Clone, Debug)]
pub(super) struct NoiseInitiator {
    hello: HandshakeMessage,
    ephemeral: Key,
}

impl NoiseInitiator {
    pub(super) fn new(secret: &Secret, ephemeral: Key, header: Header, attempt: u32) -> Self {
        let mut this = Self { hello: HandshakeMessage::begin(header, attempt), ephemeral };
        this.hello = this.start(secret).1;
        this
    }

    pub(super) fn hello(&self) -> &HandshakeMessage {
        &self.hello
    }

    /// Builds the Noise state as it is after Hello, and that Hello.
    fn start(&self, secret: &Secret) -> (HandshakeState, HandshakeMessage) {
        let mut hello = self.hello.clone();
        let noise = builder(secret, self.ephemeral.clone(), &self.hello).build_initiator();
        let mut noise = noise.expect("the pattern has what it needs");
        hello.complete(&mut noise, secret, None);
        (noise, hello)
    }

    pub(super) fn finish(
        &self,
        now: Time,
        secret: &Secret,
        welcome: &HandshakeMessage,
    ) -> Option<Session> {
        if !welcome.is_signed_with(secret, Some(&self.hello)) {
            return None;
        }
        let (mut noise, _) = self.start(secret);
        welcome.read_into(&mut noise)?;
        let [to_responder, to_initiator] = split(noise);
        Some(Session::new(now, welcome.number(), secret.id, &to_responder, &to_initiator))
    }
}

/// Answers a Hello whose signature is valid. `header` and `session` go into the Welcome.
pub(super) fn respond(
    now: Time,
    secret: &Secret,
    ephemeral: Key,
    hello: &HandshakeMessage,
    header: Header,
    session: u32,
) -> Option<(HandshakeMessage, Session)> {
    let noise = builder(secret, ephemeral, hello).build_responder();
    let mut noise = noise.expect("the pattern has what it needs");
    hello.read_into(&mut noise)?;
    let mut welcome = HandshakeMessage::begin(header, session);
    welcome.complete(&mut noise, secret, Some(hello));
    let [to_responder, to_initiator] = split(noise);
    Some((welcome, Session::new(now, session, secret.id, &to_initiator, &to_responder)))
}

fn builder<'a>(secret: &'a Secret, ephemeral: Key, hello: &'a HandshakeMessage) -> Builder<'a> {
    let protocol = PROTOCOL.parse().expect("the name is that of a Noise protocol");
    Builder::with_resolver(protocol, Box::new(Resolver(ephemeral)))
        .psk(0, secret.psk.bytes())
        .and_then(|builder| builder.prologue(&hello.0[..MESSAGE_AT]))
        .expect("each is set once")
}

/// The keys from and to the initiator. `snow`'s own transport cannot seal in place.
fn split(mut noise: HandshakeState) -> [Key; 2] {
    <[_; 2]>::from(noise.dangerously_get_raw_split()).map(Key::from_secret)
}

/// `snow`'s own primitives, with the one random value of a handshake given from outside.
struct Resolver(Key);

impl CryptoResolver for Resolver {
    fn resolve_rng(&self) -> Option<Box<dyn Random>> {
        Some(Box::new(OneShotRng(Some(self.0.clone()))))
    }

    fn resolve_dh(&self, choice: &DHChoice) -> Option<Box<dyn Dh>> {
        DefaultResolver.resolve_dh(choice)
    }

    fn resolve_hash(&self, choice: &HashChoice) -> Option<Box<dyn Hash>> {
        RingResolver.resolve_hash(choice)
    }

    fn resolve_cipher(&self, choice: &CipherChoice) -> Option<Box<dyn Cipher>> {
        RingResolver.resolve_cipher(choice)
    }
}

/// A source of randomness that gives one key, once.
struct OneShotRng(Option<Key>);

impl Random for OneShotRng {
    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), snow::Error> {
        let key = self.0.take().filter(|_| bytes.len() == Key::SIZE).ok_or(snow::Error::Rng)?;
        bytes.copy_from_slice(key.bytes());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::session::Sessions;
    use super::*;
    use crate::wire::Direction;
    use crate::{Keyring, LinkId};

    /// Daemons of different releases must shake hands, so these bytes may not change. Another
    /// Noise library gives the same when it follows `docs/internals/wire.md`.
    #[test]
    fn a_handshake_of_wire_version_1_gives_the_same_bytes() {
        let key = |byte| Key::from_bytes(&[byte; Key::SIZE]);
        let ring = Keyring::new(&[key(1)], |_| ());
        let (secret, now) = (ring.primary(), Time(0));
        let header = Header { direction: Direction::ToResponder, to: 2, from: 3, link: LinkId(4) };
        let initiator = NoiseInitiator::new(secret, key(5), header, 6);
        let (welcome, mut responder) =
            respond(now, secret, key(7), &initiator.hello, header.reversed(), 8).unwrap();
        let mut sessions = Sessions::default();
        sessions.rotate(Box::new(initiator.finish(now, secret, &welcome).unwrap()));
        let mut datagram = [9; 40];
        sessions.seal(&mut datagram);

        let ends =
            [&initiator.hello.0[..], &welcome.0, &datagram].map(|it| it[it.len() - 4..].to_vec());
        assert_eq!(ends, [[182, 18, 30, 243], [93, 102, 212, 226], [237, 39, 209, 33]]);
        assert_eq!(responder.open(&mut datagram).unwrap().payload, [9; 4]);
    }
}
