//! Aeron's C client and driver over UDP: the driver as a process with one shared thread, or
//! invoked by the application's own. Whatever shares a core yields when it is idle.

use std::ffi::CString;
use std::net::{SocketAddr, UdpSocket};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use amo_bench_kit::{Client, Contact, End, Ends, Take};
use anyhow::Result;
use rusteron_media_driver::bindings::aeron_threading_mode_enum as Threading;
use rusteron_media_driver::{
    Aeron, AeronContext, AeronDriver, AeronDriverContext, AeronExclusivePublication,
    AeronFragmentClosureAssembler, AeronIdleStrategyKind, AeronSubscription, Handlers,
};

pub const DRIVER: Ends =
    Ends { serve: |end| serve(end, false), connect: |end, to| connect(end, to, false) };
pub const INVOKER: Ends =
    Ends { serve: |end| serve(end, true), connect: |end, to| connect(end, to, true) };
pub const DRIVER_COMMAND: &str = "aeron-driver";

const STREAM_ID: i32 = 1;
/// The shortest term that takes a message of 1 MiB. A short term makes the best use of the caches.
const TERM_LEN: usize = 8 << 20;
/// The most fragments in one poll.
const MAX_FRAGMENTS: usize = 1024;
/// The client's conductor only runs timers, so it is invoked once in this many turns.
const CONDUCTOR_PERIOD: u32 = 4096;

fn directory() -> Result<CString> {
    Ok(CString::new(std::env::temp_dir().join("aeron").into_os_string().into_encoded_bytes())?)
}

fn start_driver(threading: Threading) -> Result<AeronDriver> {
    let context = AeronDriverContext::new()?;
    context.set_dir(&directory()?)?;
    context.set_threading_mode(threading)?;
    context.set_shared_idle_strategy_kind(AeronIdleStrategyKind::Yielding)?;
    context.set_term_buffer_length(TERM_LEN)?;
    context.set_term_buffer_sparse_file(false)?;
    context.set_perform_storage_checks(false)?;
    context.set_mtu_length(1472)?;
    context.set_socket_so_rcvbuf(4 << 20)?;
    context.set_socket_so_sndbuf(4 << 20)?;
    context.set_rcv_initial_window_length(2 << 20)?;
    context.set_sender_io_vector_capacity(16)?;
    context.set_receiver_io_vector_capacity(16)?;
    context.set_network_publication_max_messages_per_send(16)?;
    let driver = AeronDriver::new(&context)?;
    driver.start(true)?;
    Ok(driver)
}

/// The main function of the driver's process.
pub fn drive() -> Result<ExitCode> {
    let driver = start_driver(Threading::AERON_THREADING_MODE_SHARED)?;
    loop {
        driver.main_idle_strategy(driver.main_do_work()?);
    }
}

/// The agents that this thread must invoke for messages to move: the client's conductor, and the
/// driver if it is embedded.
struct Agents {
    aeron: Aeron,
    invoked: Option<AeronDriver>,
    turns: u32,
}

impl Agents {
    fn new(end: &mut End, is_invoked: bool) -> Result<Self> {
        let invoked = is_invoked.then(|| start_driver(Threading::AERON_THREADING_MODE_INVOKER));
        let invoked = invoked.transpose()?;
        if !is_invoked {
            crate::start_helper(end, std::env::current_exe()?, &[DRIVER_COMMAND])?;
        }
        let context = AeronContext::new()?;
        context.set_dir(&directory()?)?;
        context.set_pre_touch_mapped_memory(true)?;
        context.set_use_conductor_agent_invoker(true)?;
        invoked.as_ref().map(AeronDriver::main_do_work).transpose()?;
        let aeron = Aeron::new(&context)?;
        aeron.start()?;
        Ok(Self { aeron, invoked, turns: 0 })
    }

    fn turn(&mut self) -> Result<()> {
        self.turns += 1;
        if self.turns.is_multiple_of(CONDUCTOR_PERIOD) {
            self.aeron.main_do_work()?;
        }
        match &self.invoked {
            Some(driver) => drop(driver.main_do_work()?),
            None => thread::yield_now(),
        }
        Ok(())
    }

    fn await_some<T>(&mut self, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
        loop {
            self.aeron.main_do_work()?;
            if let Some(done) = attempt()? {
                return Ok(done);
            }
            self.turn()?;
            thread::sleep(Duration::from_micros(100));
        }
    }
}

/// A publication, with the agents to invoke while it is full.
struct Publisher {
    publication: AeronExclusivePublication,
    agents: Agents,
}

impl Publisher {
    fn offer(&mut self, message: &[u8], mut meanwhile: impl FnMut() -> Result<()>) -> Result<()> {
        loop {
            match self.publication.offer(message) {
                Err(error) if error.is_retryable() => {
                    self.agents.turn().and_then(|()| meanwhile())?
                }
                offered => return Ok(offered.map(drop)?),
            }
        }
    }
}

struct Subscriber {
    subscription: AeronSubscription,
    assembler: AeronFragmentClosureAssembler,
}

impl Subscriber {
    /// Returns whether any fragment arrived.
    fn poll(&mut self, mut take: Take<'_>) -> Result<bool> {
        let each = |take: &mut Take<'_>, message: &[u8], _| take(message);
        Ok(self.assembler.poll(&self.subscription, &mut take, each, MAX_FRAGMENTS)? > 0)
    }
}

fn open(mut agents: Agents, from: SocketAddr, to: SocketAddr) -> Result<(Subscriber, Publisher)> {
    let channel = |address| CString::new(format!("aeron:udp?endpoint={address}"));
    let adding = agents.aeron.async_add_subscription(
        &channel(from)?,
        STREAM_ID,
        Handlers::NONE,
        Handlers::NONE,
    )?;
    let subscription = agents.await_some(|| Ok(adding.poll()?))?;
    let adding = agents.aeron.async_add_exclusive_publication(&channel(to)?, STREAM_ID)?;
    let publication = agents.await_some(|| Ok(adding.poll()?))?;
    let assembler = AeronFragmentClosureAssembler::new()?;
    Ok((Subscriber { subscription, assembler }, Publisher { publication, agents }))
}

/// Answers go to the port beside the server's, since the two hosts may be one.
fn serve(mut end: End, is_invoked: bool) -> Result<()> {
    let agents = Agents::new(&mut end, is_invoked)?;
    let port = UdpSocket::bind(end.here(0))?.local_addr()?.port();
    let (mut subscriber, mut publisher) = open(agents, end.here(port), end.there(port ^ 1))?;
    let mut responder = end.ready(Contact::port(port))?;
    publisher.agents.await_some(|| Ok(subscriber.subscription.is_connected().then_some(())))?;
    loop {
        let mut offered = Ok(());
        let is_busy = subscriber.poll(&mut |message| {
            if let (Some(answer), Ok(())) = (responder.answer(message), &offered) {
                offered = publisher.offer(answer, || Ok(()));
            }
        })?;
        offered?;
        if !is_busy || is_invoked {
            publisher.agents.turn()?;
        }
    }
}

struct AeronClient {
    subscriber: Subscriber,
    publisher: Publisher,
    /// Answers that were read while a message waited for room.
    early: Vec<Vec<u8>>,
}

fn connect(
    end: &mut End,
    Contact { port, .. }: Contact,
    is_invoked: bool,
) -> Result<Box<dyn Client>> {
    let agents = Agents::new(end, is_invoked)?;
    let (subscriber, mut publisher) = open(agents, end.here(port ^ 1), end.there(port))?;
    let is_connected =
        || subscriber.subscription.is_connected() && publisher.publication.is_connected();
    publisher.agents.await_some(|| Ok(is_connected().then_some(())))?;
    Ok(Box::new(AeronClient { subscriber, publisher, early: Vec::new() }))
}

impl Client for AeronClient {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        let mut keep = |answer: &[u8]| self.early.push(answer.into());
        self.publisher.offer(message, || self.subscriber.poll(&mut keep).map(drop))
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        if !self.early.is_empty() {
            self.early.drain(..).for_each(|answer| take(&answer));
            return Ok(());
        }
        loop {
            self.publisher.agents.turn()?;
            if self.subscriber.poll(take)? || until.is_some_and(|until| until <= Instant::now()) {
                return Ok(());
            }
        }
    }
}
