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

const STREAM: i32 = 1;
/// The shortest term that takes a message of 1 MiB, and so the kindest to the caches.
const TERM: usize = 8 << 20;
/// The most fragments in one poll.
const FRAGMENTS: usize = 1024;
/// The client's conductor has only timers to keep, and is run once in so many turns.
const CONDUCT_EVERY: u32 = 4096;

fn directory() -> Result<CString> {
    Ok(CString::new(std::env::temp_dir().join("aeron").into_os_string().into_encoded_bytes())?)
}

fn start_driver(threading: Threading) -> Result<AeronDriver> {
    let context = AeronDriverContext::new()?;
    context.set_dir(&directory()?)?;
    context.set_threading_mode(threading)?;
    context.set_shared_idle_strategy_kind(AeronIdleStrategyKind::Yielding)?;
    context.set_term_buffer_length(TERM)?;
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

/// Is the driver's process.
pub fn drive() -> Result<ExitCode> {
    let driver = start_driver(Threading::AERON_THREADING_MODE_SHARED)?;
    loop {
        driver.main_idle_strategy(driver.main_do_work()?);
    }
}

/// What has to be run for messages to move.
struct Engine {
    aeron: Aeron,
    invoked: Option<AeronDriver>,
    turns: u32,
}

impl Engine {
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
        if self.turns.is_multiple_of(CONDUCT_EVERY) {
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

/// A publication, and the means to wait for room in it.
struct Outlet {
    publication: AeronExclusivePublication,
    engine: Engine,
}

impl Outlet {
    fn offer(&mut self, message: &[u8], mut meanwhile: impl FnMut() -> Result<()>) -> Result<()> {
        loop {
            match self.publication.offer(message) {
                Err(error) if error.is_retryable() => {
                    self.engine.turn().and_then(|()| meanwhile())?
                }
                offered => return Ok(offered.map(drop)?),
            }
        }
    }
}

struct Inlet {
    subscription: AeronSubscription,
    assembler: AeronFragmentClosureAssembler,
}

impl Inlet {
    /// Returns whether anything came.
    fn poll(&mut self, mut take: Take<'_>) -> Result<bool> {
        let each = |take: &mut Take<'_>, message: &[u8], _| take(message);
        Ok(self.assembler.poll(&self.subscription, &mut take, each, FRAGMENTS)? > 0)
    }
}

fn open(mut engine: Engine, from: SocketAddr, to: SocketAddr) -> Result<(Inlet, Outlet)> {
    let channel = |address| CString::new(format!("aeron:udp?endpoint={address}"));
    let adding = engine.aeron.async_add_subscription(
        &channel(from)?,
        STREAM,
        Handlers::NONE,
        Handlers::NONE,
    )?;
    let subscription = engine.await_some(|| Ok(adding.poll()?))?;
    let adding = engine.aeron.async_add_exclusive_publication(&channel(to)?, STREAM)?;
    let publication = engine.await_some(|| Ok(adding.poll()?))?;
    let assembler = AeronFragmentClosureAssembler::new()?;
    Ok((Inlet { subscription, assembler }, Outlet { publication, engine }))
}

/// Answers go to the port beside the server's, since the two hosts may be one.
fn serve(mut end: End, is_invoked: bool) -> Result<()> {
    let engine = Engine::new(&mut end, is_invoked)?;
    let port = UdpSocket::bind(end.here(0))?.local_addr()?.port();
    let (mut inlet, mut outlet) = open(engine, end.here(port), end.there(port ^ 1))?;
    let mut responder = end.ready(Contact::port(port))?;
    outlet.engine.await_some(|| Ok(inlet.subscription.is_connected().then_some(())))?;
    loop {
        let mut offered = Ok(());
        let is_busy = inlet.poll(&mut |message| {
            if let (Some(answer), Ok(())) = (responder.answer(message), &offered) {
                offered = outlet.offer(answer, || Ok(()));
            }
        })?;
        offered?;
        if !is_busy || is_invoked {
            outlet.engine.turn()?;
        }
    }
}

struct Pair {
    inlet: Inlet,
    outlet: Outlet,
    /// Answers that were read while a message waited for room.
    early: Vec<Vec<u8>>,
}

fn connect(
    end: &mut End,
    Contact { port, .. }: Contact,
    is_invoked: bool,
) -> Result<Box<dyn Client>> {
    let engine = Engine::new(end, is_invoked)?;
    let (inlet, mut outlet) = open(engine, end.here(port ^ 1), end.there(port))?;
    let is_connected = || inlet.subscription.is_connected() && outlet.publication.is_connected();
    outlet.engine.await_some(|| Ok(is_connected().then_some(())))?;
    Ok(Box::new(Pair { inlet, outlet, early: Vec::new() }))
}

impl Client for Pair {
    fn send(&mut self, _: usize, message: &[u8]) -> Result<()> {
        let mut keep = |answer: &[u8]| self.early.push(answer.into());
        self.outlet.offer(message, || self.inlet.poll(&mut keep).map(drop))
    }

    fn receive(&mut self, until: Option<Instant>, take: Take<'_>) -> Result<()> {
        if !self.early.is_empty() {
            self.early.drain(..).for_each(|answer| take(&answer));
            return Ok(());
        }
        loop {
            self.outlet.engine.turn()?;
            if self.inlet.poll(take)? || until.is_some_and(|until| until <= Instant::now()) {
                return Ok(());
            }
        }
    }
}
