//! What is compared with what.

use std::path::PathBuf;

use anyhow::Result;
use crossmem::Error;

use crate::Options;
use crate::machine::choose_cpus;
use crate::transport::{Pattern, Setup, Transport, Variation, WaitMode};
use crate::transports::{BATCHING_TOKIO_SOCKET, CROSSMEM, FLOOR, TOKIO_SOCKET};

const SOCKET: &str = "unix-socket";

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

/// Entrants whose rounds are interleaved. The first is crossmem, and the second the floor.
#[derive(Debug)]
pub struct Case {
    pub name: String,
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
    let mut cases = catalogue.plain();
    if options.size.is_empty()
        && options.clients.is_none()
        && options.wait.is_none()
        && options.rate.is_none()
    {
        cases.extend(catalogue.waiting());
        cases.extend(catalogue.everyday());
        cases.extend(catalogue.on_tokio());
        cases.extend(catalogue.scale());
        cases.extend(catalogue.elastic());
        cases.extend(catalogue.named());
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
            let others = self.transports.iter().filter(|transport| {
                ![CROSSMEM, FLOOR].contains(&transport.name())
                    && transport.supports(&lone.setup)
                    && (self.options.rate.is_none() || transport.has_latency())
            });
            self.case(
                &format!("{name}-{size}"),
                crossmem,
                others.map(|transport| over(transport.name(), &lone)).collect(),
            )
        };
        calls.chain(posts).map(case).collect()
    }

    fn waiting(&self) -> Vec<Case> {
        let call = self.entrant(Pattern::Call, 64);
        let waiting =
            |wait| Entrant { setup: Setup { wait, ..call.setup.clone() }, ..call.clone() };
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
        let case = |(name, rate)| {
            let mut crossmem = self.entrant(Pattern::Call, 64);
            (crossmem.setup.wait, crossmem.setup.variation) =
                (WaitMode::Adaptive, Variation::Rate(rate));
            self.case(name, crossmem.clone(), vec![over(SOCKET, &crossmem)])
        };
        [("call-64-every-100us", 10_000), ("call-64-every-1ms", 1_000)].map(case).into()
    }

    fn on_tokio(&self) -> Vec<Case> {
        let case = |(name, tasks)| {
            let mut crossmem = self.entrant(Pattern::Call, 64);
            (crossmem.setup.wait, crossmem.setup.variation) =
                (WaitMode::Adaptive, Variation::Tasks(tasks));
            let sockets =
                [TOKIO_SOCKET].into_iter().chain((tasks > 1).then_some(BATCHING_TOKIO_SOCKET));
            let others = sockets.map(|socket| over(socket.name(), &crossmem)).collect();
            self.case(name, crossmem, others)
        };
        [("call-64-tokio", 1), ("call-64-tokio-64-tasks", 64)].map(case).into()
    }

    fn elastic(&self) -> Vec<Case> {
        let case = |(name, pattern, size)| {
            let fixed = self.entrant(pattern, size);
            let mut elastic = fixed.clone();
            elastic.setup.variation = Variation::Elastic;
            let fixed = Entrant { label: format!("{CROSSMEM}-fixed"), ..fixed };
            self.case(&format!("{name}-{size}-elastic"), elastic, vec![fixed])
        };
        let (call, post) = (Pattern::Call, Pattern::Post);
        [("call", call, 64), ("call", call, 4096), ("post", post, 64), ("post", post, 368)]
            .map(case)
            .into()
    }

    fn named(&self) -> Vec<Case> {
        let case = |(name, pattern, variation, wait)| {
            let mut numbered = self.entrant(pattern, 64);
            numbered.setup.wait = wait;
            let mut named = numbered.clone();
            named.setup.variation = variation;
            self.case(
                name,
                named,
                vec![Entrant { label: format!("{CROSSMEM}-numbered"), ..numbered }],
            )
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
            let mut crossmem = self.entrant(pattern, size);
            crossmem.setup.variation = variation;
            let peers =
                self.transports.iter().filter(|transport| transport.broadcasts(&crossmem.setup));
            let alone = alone.map(|variation| Entrant {
                label: format!("{CROSSMEM}-1"),
                setup: Setup { variation, ..crossmem.setup.clone() },
                ..crossmem.clone()
            });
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
        let baseline = |label: &str, entrant: Entrant| {
            vec![Entrant { label: format!("{CROSSMEM}-{label}"), ..entrant }]
        };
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
        Case { name: name.into(), entrants: [crossmem, floor].into_iter().chain(others).collect() }
    }

    fn entrant(&self, pattern: Pattern, size: usize) -> Entrant {
        let (nc, nab) = if pattern == Pattern::Call { (200, 16) } else { (4096, 512) };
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
