//! QUIC (quinn): one open stream, AES-128-GCM, large windows and few acknowledgements.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::{Duration, Instant};

use amo_bench_kit::{Client, Contact, End, Ends, Frames, Take};
use anyhow::{Context, Result};
use quinn::crypto::rustls::QuicClientConfig;
use quinn::rustls::crypto::{CryptoProvider, ring};
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::rustls::{self, RootCertStore};
use quinn::{AckFrequencyConfig, ClientConfig, Endpoint, RecvStream, SendStream, ServerConfig};
use rustix::net::sockopt;

use crate::reactor::Reactor;

pub const ENDS: Ends = Ends { serve, connect };
const NAME: &str = "bench";
/// More than the harness ever has in flight, so that a write never waits for a read.
const WINDOW: u32 = 512 << 20;

fn transport() -> Arc<quinn::TransportConfig> {
    let mut acknowledgements = AckFrequencyConfig::default();
    acknowledgements
        .ack_eliciting_threshold(10u32.into())
        .max_ack_delay(Some(Duration::from_millis(1)));
    let mut transport = quinn::TransportConfig::default();
    transport
        .stream_receive_window(WINDOW.into())
        .send_window(WINDOW.into())
        .initial_mtu(1452)
        .initial_rtt(Duration::from_millis(1))
        .ack_frequency_config(Some(acknowledgements));
    Arc::new(transport)
}

fn endpoint(end: &End, server: Option<ServerConfig>) -> Result<Endpoint> {
    let socket = UdpSocket::bind(end.here(0))?;
    sockopt::set_socket_recv_buffer_size(&socket, 4 << 20)?;
    sockopt::set_socket_send_buffer_size(&socket, 4 << 20)?;
    Ok(Endpoint::new(Default::default(), server, socket, Arc::new(quinn::TokioRuntime))?)
}

async fn fill(stream: &mut RecvStream, frames: &mut Frames) -> Result<()> {
    let len = stream.read(frames.room()).await?.context("the stream has ended")?;
    frames.advance(len);
    Ok(())
}

fn serve(end: End) -> Result<()> {
    let made = rcgen::generate_simple_self_signed([NAME.into()])?;
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let mut config = ServerConfig::with_single_cert(vec![made.cert.der().clone()], key.into())?;
    config.transport_config(transport());
    Reactor::new()?.run(async {
        let endpoint = endpoint(&end, Some(config))?;
        let (mut frames, mut answers) = (Frames::new(end.load().size), Vec::new());
        let (port, credential) = (endpoint.local_addr()?.port(), made.cert.der().to_vec());
        let mut responder = end.ready(Contact { port, credential })?;
        let connection = endpoint.accept().await.context("the endpoint has closed")?.await?;
        let (mut send, mut receive) = connection.accept_bi().await?;
        loop {
            fill(&mut receive, &mut frames).await?;
            frames.answer(&mut responder, &mut answers);
            send.write_all(&answers).await?;
        }
    })
}

struct Quic {
    send: SendStream,
    receive: RecvStream,
    frames: Frames,
    reactor: Reactor,
}

fn connect(end: &mut End, contact: Contact) -> Result<Box<dyn Client>> {
    let mut roots = RootCertStore::empty();
    roots.add(contact.credential.into())?;
    let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
    #[allow(deprecated, reason = "the key exchange is not measured")]
    let usual = ring::default_provider();
    let provider = Arc::new(CryptoProvider { cipher_suites, ..usual });
    let tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let mut config = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    config.transport_config(transport());
    let reactor = Reactor::new()?;
    let (send, receive) = reactor.run(async {
        let connecting =
            endpoint(end, None)?.connect_with(config, end.there(contact.port), NAME)?;
        anyhow::Ok(connecting.await?.open_bi().await?)
    })?;
    Ok(Box::new(Quic { send, receive, frames: Frames::new(end.load().answer_size()), reactor }))
}

impl Client for Quic {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        Ok(self.reactor.run(self.send.write_all(message))?)
    }

    /// quinn takes over the joined batch, so it is copied once, as single messages would be.
    fn send_batch(&mut self, _: usize, messages: &[Vec<u8>]) -> Result<()> {
        Ok(self.reactor.run(self.send.write_chunk(messages.concat().into()))?)
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        self.reactor.run_until(until, fill(&mut self.receive, &mut self.frames))?.transpose()?;
        self.frames.drain(take);
        Ok(())
    }
}
