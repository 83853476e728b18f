//! What is compared with what.

use std::path::PathBuf;

use anyhow::Result;
use crossmem::Error;

use crate::Options;
use crate::machine::choose_cpus;
use crate::transport::{Pattern, Setup, Transport, Variation, WaitMode};
use crate::transports::{BATCHING_TOKIO_SOCKET, CROSSMEM, FLOOR, TOKIO_SOCKET};

const SOCKET: &str = "unix-socket";
/// NC and NAB.
const DEFAULT_POOL: (u32, u32) = (200, 16);
const RATES: [u32; 11] =
    [100, 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000, 10_000_000];

/// One transport in one configuration.
#[derive(Clone, Debug)]
pub struct Entrant {
    pub label: String,
    pub transport: &'static str,
    pub setup: Setup,
    pub senders: u32,
    pub sender_cpus: Vec<usize>,
    pub receiver_cpus: Vec<usize>,
}

impl Entrant {
    fn with(&self, variation: Variation) -> Self {
        Self { setup: Setup { variation, ..self.setup.clone() }, ..self.clone() }
    }

    fn waiting(&self, wait: WaitMode) -> Self {
        Self { setup: Setup { wait, ..self.setup.clone() }, ..self.clone() }
    }

    /// For a second entrant of crossmem's in one case.
    fn called(&self, suffix: &str) -> Self {
        Self { label: format!("{CROSSMEM}-{suffix}"), ..self.clone() }
    }
}

/// Entrants whose rounds are interleaved. The first is crossmem, and the second the floor.
#[derive(Debug)]
pub struct Case {
    pub name: String,
    /// Messages a second, if they are sent on a schedule.
    pub rate: Option<u32>,
    pub entrants: Vec<Entrant>,
}

pub fn select(options: &Options, transports: &[&dyn Transport]) -> Result<Vec<Case>> {
    let invalid = |what: &str, name: &str, known: Vec<&str>| {
        Error::Invalid(format!("there is no {what} {name:?}; there are {}", known.join(", ")))
    };
    let names: Vec<&str> = transports.iter().map(|transport| transport.name()).collect();
    if let Some(name) = options.transport.iter().find(|name| !names.contains(&name.as_str())) {
        return Err(invalid("transport", name, names).into());
    }
    let catalogue = Catalogue { options, transports, cpus: choose_cpus(&options.cores)? };
    let mut cases = if options.rates { catalogue.rates() } else { catalogue.plain() };
    if !options.rates
        && options.size.is_empty()
        && options.clients.is_none()
        && options.wait.is_none()
        && options.rate.is_none()
    {
        cases.extend(catalogue.waiting());
        cases.extend(catalogue.everyday());
        cases.extend(catalogue.streams());
        cases.extend(catalogue.on_tokio());
        cases.extend(catalogue.scale());
        cases.extend(catalogue.elastic());
        cases.extend(catalogue.named());
        cases.extend(catalogue.typed());
        cases.extend(catalogue.topics());
    }
    if let Some(name) =
        options.case.iter().find(|name| cases.iter().all(|case| case.name != **name))
    {
        return Err(
            invalid("case", name, cases.iter().map(|case| case.name.as_str()).collect()).into()
        );
    }
    cases.retain(|case| options.case.is_empty() || options.case.contains(&case.name));
    for (id, entrant) in (1..).zip(cases.iter_mut().flat_map(|case| &mut case.entrants)) {
        entrant.setup.id = id;
        let Setup { size, nab, .. } = entrant.setup;
        if size > nab as usize * 4096 {
            return Err(Error::Invalid(format!(
                "--nab {nab} is too small for messages of {size} bytes"
            ))
            .into());
        }
    }
    Ok(cases)
}

struct Catalogue<'a> {
    options: &'a Options,
    transports: &'a [&'a dyn Transport],
    cpus: [usize; 2],
}

impl Catalogue<'_> {
    /// Every transport, on each size.
    fn plain(&self) -> Vec<Case> {
        let sizes = |standard: &[u32]| {
            if self.options.size.is_empty() { standard.to_vec() } else { self.options.size.clone() }
        };
        let calls = sizes(&[64, 4096]).into_iter().map(|size| ("call", Pattern::Call, size));
        let posts = sizes(&[64, 368, 4096]).into_iter().map(|size| ("post", Pattern::Post, size));
        let case = |(name, pattern, size): (&str, Pattern, u32)| {
            let lone = self.entrant(pattern, size as usize);
            let mut crossmem = self.with_senders(&lone, self.options.clients.unwrap_or(1));
            crossmem.setup.wait = self.options.wait.unwrap_or(crossmem.setup.wait);
            self.case(
                &format!("{name}-{size}"),
                crossmem,
                self.peers(&lone, self.options.rate.is_some()),
            )
        };
        calls.chain(posts).map(case).collect()
    }

    fn waiting(&self) -> Vec<Case> {
        let call = self.entrant(Pattern::Call, 64);
        let waiting = |wait| call.waiting(wait);
        let one_core =
            Entrant { receiver_cpus: call.sender_cpus.clone(), ..waiting(WaitMode::Adaptive) };
        [
            ("call-64-adaptive", waiting(WaitMode::Adaptive)),
            ("call-64-sleep", waiting(WaitMode::Sleep)),
            ("call-64-one-core", one_core),
        ]
        .map(|(name, crossmem)| {
            self.case(
                name,
                crossmem.clone(),
                [SOCKET, "pipe"].map(|name| over(name, &crossmem)).into(),
            )
        })
        .into()
    }

    fn everyday(&self) -> Vec<Case> {
        let call = self.entrant(Pattern::Call, 64);
        let (adaptive, on_tokio) = (call.waiting(WaitMode::Adaptive), self.tasks(1));
        let at = |rate, name, crossmem: &Entrant, other| Case {
            rate: Some(rate),
            ..self.case(name, crossmem.clone(), vec![other])
        };
        vec![
            at(10_000, "call-64-every-100us", &adaptive, over(SOCKET, &adaptive)),
            at(1_000, "call-64-every-1ms", &adaptive, over(SOCKET, &adaptive)),
            at(1_000, "call-64-tokio-every-1ms", &on_tokio, over(TOKIO_SOCKET.name(), &on_tokio)),
            at(
                500,
                "call-64-64-in-turn",
                &call.with(Variation::Rotation(64)),
                call.called("alone"),
            ),
        ]
    }

    /// One case for each rate, and every transport that can wait for a message in it.
    fn rates(&self) -> Vec<Case> {
        let mut crossmem = self.entrant(Pattern::Post, 64).waiting(WaitMode::Adaptive);
        crossmem.setup.nc = self.options.nc.unwrap_or(DEFAULT_POOL.0);
        crossmem.setup.nab = self.options.nab.unwrap_or(DEFAULT_POOL.1);
        let case = |rate: u32| {
            let mut others = self.peers(&crossmem, true);
            others.push(crossmem.waiting(WaitMode::Spin).called("spin"));
            Case {
                rate: Some(rate),
                ..self.case(&format!("post-64-at-{rate}"), crossmem.clone(), others)
            }
        };
        RATES.map(case).into()
    }

    fn streams(&self) -> Vec<Case> {
        let mut small_pool = self.entrant(Pattern::Post, 368);
        (small_pool.setup.nc, small_pool.setup.nab) = DEFAULT_POOL;
        let post = self.entrant(Pattern::Post, 64);
        let batches = |name, batched, single| {
            let crossmem = post.with(batched);
            let peers = self.transports.iter().filter(|peer| peer.batches(&crossmem.setup));
            let mut others = Vec::from_iter(peers.map(|peer| over(peer.name(), &crossmem)));
            others.push(post.with(single).called("one-by-one"));
            self.case(name, crossmem, others)
        };
        vec![
            self.case("post-368-default-pool", small_pool, Vec::new()),
            batches("post-64-batch-32", Variation::Batches(32), Variation::None),
            batches("topic-64-batch-32", Variation::TopicBatches(32), Variation::Topic),
        ]
    }

    fn on_tokio(&self) -> Vec<Case> {
        let case = |(name, tasks)| {
            let crossmem = self.tasks(tasks);
            let sockets =
                [TOKIO_SOCKET].into_iter().chain((tasks > 1).then_some(BATCHING_TOKIO_SOCKET));
            let others = sockets.map(|socket| over(socket.name(), &crossmem)).collect();
            self.case(name, crossmem, others)
        };
        let [crowd, tenth] =
            [60_000, 6_000].map(|tasks| self.tasks(1).with(Variation::Crowd(tasks)));
        let crowd = self.case("call-64-tokio-60000-waiting", crowd, vec![tenth.called("6000")]);
        [("call-64-tokio", 1), ("call-64-tokio-64-tasks", 64)]
            .map(case)
            .into_iter()
            .chain([crowd])
            .collect()
    }

    fn tasks(&self, count: u32) -> Entrant {
        self.entrant(Pattern::Call, 64).waiting(WaitMode::Adaptive).with(Variation::Tasks(count))
    }

    /// Every other transport that can do what `lone` does.
    fn peers(&self, lone: &Entrant, is_timed: bool) -> Vec<Entrant> {
        let peers = self.transports.iter().filter(|transport| {
            ![CROSSMEM, FLOOR].contains(&transport.name())
                && transport.supports(&lone.setup)
                && (!is_timed || transport.has_latency())
        });
        peers.map(|transport| over(transport.name(), lone)).collect()
    }

    fn elastic(&self) -> Vec<Case> {
        let case = |(name, pattern, size)| {
            let fixed = self.entrant(pattern, size);
            let elastic = fixed.with(Variation::Elastic);
            self.case(&format!("{name}-{size}-elastic"), elastic, vec![fixed.called("fixed")])
        };
        let (call, post) = (Pattern::Call, Pattern::Post);
        [("call", call, 64), ("call", call, 4096), ("post", post, 64), ("post", post, 368)]
            .map(case)
            .into()
    }

    fn typed(&self) -> Vec<Case> {
        let bytes = self.entrant(Pattern::Call, 104);
        let case =
            |(name, variation)| self.case(name, bytes.with(variation), vec![bytes.called("bytes")]);
        [("call-104-typed", Variation::Typed), ("call-104-plain", Variation::Plain)]
            .map(case)
            .into()
    }

    fn named(&self) -> Vec<Case> {
        let case = |(name, pattern, variation, wait)| {
            let numbered = self.entrant(pattern, 64).waiting(wait);
            self.case(name, numbered.with(variation), vec![numbered.called("numbered")])
        };
        [
            ("call-64-named", Pattern::Call, Variation::Named, WaitMode::Spin),
            ("post-64-named", Pattern::Post, Variation::Named, WaitMode::Spin),
            // Members that spun would take each other's core.
            ("call-64-4-members", Pattern::Call, Variation::Members(4), WaitMode::Adaptive),
        ]
        .map(case)
        .into()
    }

    fn topics(&self) -> Vec<Case> {
        use Variation::{Readers, Sleepers, Stopped, Topic};
        let case = |(name, pattern, size, variation, alone): (_, _, _, _, Option<Variation>)| {
            let crossmem = self.entrant(pattern, size).with(variation);
            let peers =
                self.transports.iter().filter(|transport| transport.broadcasts(&crossmem.setup));
            let alone = alone.map(|variation| crossmem.with(variation).called("1"));
            let others =
                alone.into_iter().chain(peers.map(|peer| over(peer.name(), &crossmem))).collect();
            self.case(name, crossmem, others)
        };
        [
            ("topic-368", Pattern::Post, 368, Topic, None),
            ("topic-64-and-back", Pattern::Call, 64, Topic, None),
            ("publish-368-100-stopped", Pattern::Publish, 368, Stopped(100), None),
            ("publish-368-1000-stopped", Pattern::Publish, 368, Stopped(1000), Some(Stopped(1))),
            ("publish-6m-8-readers", Pattern::Publish, 6_000_000, Readers(8), Some(Readers(1))),
            ("publish-368-1-asleep", Pattern::Publish, 368, Sleepers(1), None),
            ("publish-368-10-asleep", Pattern::Publish, 368, Sleepers(10), None),
            ("publish-368-100-asleep", Pattern::Publish, 368, Sleepers(100), None),
        ]
        .map(case)
        .into()
    }

    fn scale(&self) -> Vec<Case> {
        let twisted = |size, variation| {
            let mut entrant = self.entrant(Pattern::Call, size);
            entrant.setup.variation = variation;
            entrant.setup.nab = entrant.setup.nab.max(size.div_ceil(4096) as u32);
            entrant
        };
        let baseline = |label, entrant: Entrant| vec![entrant.called(label)];
        let (call, post) = (self.entrant(Pattern::Call, 64), self.entrant(Pattern::Post, 368));
        let mut one_of_many = self.with_senders(&post, 2);
        one_of_many.senders = 1;
        let mut attach = twisted(64, Variation::Attach);
        attach.setup.wait = WaitMode::Adaptive;
        vec![
            self.case(
                "call-16m-untouched",
                twisted(16 << 20, Variation::Untouched),
                baseline("4096", twisted(4096, Variation::Untouched)),
            ),
            self.case(
                "call-64-1000-idle",
                twisted(64, Variation::IdleClients(1000)),
                baseline("alone", call.clone()),
            ),
            self.case(
                "post-368-8-clients",
                self.with_senders(&post, 8),
                baseline("alone", one_of_many.clone()),
            ),
            self.case(
                "post-368-64-clients",
                self.with_senders(&post, 64),
                baseline("alone", one_of_many),
            ),
            self.case("attach", attach, vec![over(SOCKET, &call)]),
        ]
    }

    /// The floor is always one sender and one receiver, spinning on two cores.
    fn case(&self, name: &str, crossmem: Entrant, mut others: Vec<Entrant>) -> Case {
        let Setup { pattern, size, variation, .. } = crossmem.setup;
        let floor = over(
            FLOOR,
            &self.entrant(pattern, if variation == Variation::Untouched { 8 } else { size }),
        );
        let chosen = &self.options.transport;
        others.retain(|other| {
            chosen.is_empty() || other.transport == CROSSMEM || chosen.contains(&other.label)
        });
        let entrants = [crossmem, floor].into_iter().chain(others).collect();
        Case { name: name.into(), rate: self.options.rate, entrants }
    }

    fn entrant(&self, pattern: Pattern, size: usize) -> Entrant {
        let (nc, nab) = if pattern == Pattern::Call { DEFAULT_POOL } else { (4096, 512) };
        let nab = self.options.nab.unwrap_or(nab.max(2 * size.div_ceil(4096) as u32));
        let nc = self.options.nc.unwrap_or(nc);
        let setup = Setup {
            dir: PathBuf::new(),
            id: 0,
            pattern,
            size,
            wait: WaitMode::Spin,
            nc,
            nab,
            variation: Variation::None,
        };
        let [sender, receiver] = self.cpus;
        Entrant {
            label: CROSSMEM.into(),
            transport: CROSSMEM,
            setup,
            senders: 1,
            sender_cpus: vec![sender],
            receiver_cpus: vec![receiver],
        }
    }

    /// Several senders and their receiver share the two cores as the scheduler sees fit.
    fn with_senders(&self, lone: &Entrant, senders: u32) -> Entrant {
        if senders == 1 {
            return lone.clone();
        }
        let setup = Setup { wait: WaitMode::Adaptive, ..lone.setup.clone() };
        Entrant {
            setup,
            senders,
            sender_cpus: self.cpus.into(),
            receiver_cpus: self.cpus.into(),
            ..lone.clone()
        }
    }
}

fn over(transport: &'static str, entrant: &Entrant) -> Entrant {
    Entrant { label: transport.into(), transport, ..entrant.clone() }
}
