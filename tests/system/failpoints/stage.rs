//! The processes of one case. Every wait here also watches for the fault, checks that the
//! others get on without the victim, and then restarts or resumes it.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use super::cast::{self, BUFFERS, Chore, ELEMENTS};
use super::journal;
use crate::fixture::*;

const SHORT_CT: Duration = Duration::from_millis(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Party {
    Svcd,
    Target,
    Client,
    /// A second client, which is never the victim.
    Bystander,
}

impl Party {
    pub fn named(name: &str) -> Self {
        match name {
            "svcd" => Self::Svcd,
            "target" => Self::Target,
            "client" => Self::Client,
            _ => panic!("a failpoint names the unknown party {name:?}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Kill,
    Stop,
}

#[derive(Debug)]
pub struct Case {
    pub name: String,
    pub victim: Party,
    pub fault: Fault,
}

impl Case {
    pub fn scene(&self) -> &str {
        self.name.split('.').nth(1).unwrap()
    }
}

#[derive(Default)]
struct Role {
    process: Option<Process>,
    /// What it has yet to report as done. A target reports its registration as `Attach`.
    chore: Option<Chore>,
}

pub struct Stage {
    pub case: Case,
    roles: [Role; 4],
    is_lit: bool,
    pub has_struck: bool,
    a_target_ended: bool,
    killed_clients: Vec<u32>,
    /// Last, so that it is cleared away after the processes.
    pub site: Site,
}

impl Stage {
    pub fn new(case: Case) -> Self {
        Self {
            case,
            roles: Default::default(),
            is_lit: false,
            has_struck: false,
            a_target_ended: false,
            killed_clients: Vec::new(),
            site: Site::without_svcd(),
        }
    }

    fn fuse(&self) -> PathBuf {
        self.site.root().join("fuse")
    }

    /// From now on the failpoint strikes, once.
    pub fn light_fuse(&mut self) {
        File::create(self.fuse()).unwrap();
        self.is_lit = true;
    }

    pub fn process(&mut self, party: Party) -> &mut Process {
        self.roles[party as usize].process.as_mut().unwrap()
    }

    /// Gives the process that had the role before.
    pub fn cast(&mut self, party: Party, mut command: Command) -> Option<Process> {
        if party == self.case.victim {
            let action = if self.case.fault == Fault::Kill { "kill" } else { "stop" };
            let (name, fuse) = (&self.case.name, self.fuse());
            command.env("CROSSMEM_FAILPOINT", format!("{action} {name} {}", fuse.display()));
        }
        let role = Role { process: Some(self.site.spawn(command)), chore: None };
        std::mem::replace(&mut self.roles[party as usize], role).process
    }

    /// Starts a party as its operator would, with no clean-up first.
    pub fn start(&mut self, party: Party) {
        match party {
            Party::Svcd => drop(self.cast(party, crossmem("svcd"))),
            Party::Target => drop(self.start_target(false)),
            Party::Client | Party::Bystander => {
                self.cast(party, script(cast::client));
                self.begin(party, Chore::Attach);
            }
        }
    }

    /// Gives the target before it.
    pub fn start_target(&mut self, ousts: bool) -> Option<Process> {
        let old = self.cast(Party::Target, script(cast::target));
        self.a_target_ended |= old.is_some();
        let timeout = if self.needs_ct() { SHORT_CT } else { Sink::DEFAULT.timeout };
        let is_elastic = matches!(self.case.scene(), "large" | "stream");
        self.process(Party::Target).tell((timeout, ousts, is_elastic));
        self.roles[Party::Target as usize].chore = Some(Chore::Attach);
        old
    }

    /// Everywhere else, the pool must come back without it.
    fn needs_ct(&self) -> bool {
        let Case { victim, fault, .. } = self.case;
        self.case.scene() == "ct"
            || (victim, self.case.scene()) == (Party::Svcd, "stream")
            || (victim, fault) == (Party::Client, Fault::Stop)
    }

    pub fn begin(&mut self, party: Party, chore: Chore) {
        self.finish(party);
        self.process(party).tell(chore);
        self.roles[party as usize].chore = Some(chore);
    }

    pub fn finish(&mut self, party: Party) {
        if let Some(chore) = self.roles[party as usize].chore {
            self.until(&format!("{party:?} has done {chore:?}"), |stage| stage.is_idle(party));
        }
    }

    pub fn run(&mut self, party: Party, chore: Chore) {
        self.begin(party, chore);
        self.finish(party);
    }

    pub fn is_idle(&mut self, party: Party) -> bool {
        let is_victim = party == self.case.victim;
        if self.roles[party as usize].chore.is_some()
            && self.process(party).has_news()
            // Its death is news too.
            && !(is_victim && self.is_striking())
        {
            self.process(party).wait();
            self.roles[party as usize].chore = None;
        }
        let role = &self.roles[party as usize];
        role.process.is_some() && role.chore.is_none()
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, mut condition: impl FnMut(&mut Self) -> bool) {
        until(what, || {
            let holds = condition(self);
            // After the condition, which may hold only because the victim has died.
            let strikes = self.is_striking();
            if strikes {
                self.see_fault_through();
            }
            holds && !strikes
        });
    }

    /// For a step that the victim comes to in its own time.
    #[track_caller]
    pub fn until_struck(&mut self) {
        self.until("the failpoint is reached", |stage| stage.has_struck);
    }

    fn is_striking(&self) -> bool {
        self.is_lit && !self.has_struck && !self.fuse().exists()
    }

    fn see_fault_through(&mut self) {
        self.has_struck = true;
        let Case { victim, fault, .. } = self.case;
        let process = self.process(victim);
        until("the fault has taken effect", || match fault {
            Fault::Kill => process.was_killed(),
            Fault::Stop => process.every_thread_is('T'),
        });
        self.go_on_without_victim();
        if fault == Fault::Stop {
            return self.process(victim).thaw();
        }
        if victim == Party::Client {
            let pid = self.process(victim).pid();
            self.killed_clients.push(pid);
        }
        self.start(victim);
    }

    fn go_on_without_victim(&mut self) {
        let Case { victim, fault, .. } = self.case;
        match (victim, self.case.scene()) {
            (Party::Client, _) => {
                // One scene holds svcd at a failpoint of its own until now.
                self.process(Party::Svcd).thaw();
                self.run(Party::Bystander, Chore::Traffic);
                self.run(Party::Bystander, Chore::WholePool);
            }
            (Party::Target, "register" | "handover" | "end") => {
                drop(self.site.svc.targets().unwrap())
            }
            (Party::Target, _) if fault == Fault::Kill => assert!(self.site.entry().is_stale()),
            (Party::Target, _) => assert_eq!(self.site.client().max_message(), 65_536),
            // No target serves just then.
            (_, "start" | "register" | "force" | "end" | "death") => {}
            _ => {
                self.run(Party::Bystander, Chore::Traffic);
                // It races a svcd that will resume, and leaves a dead one's work to the next.
                if fault == Fault::Stop && self.is_idle(Party::Client) {
                    self.run(Party::Client, Chore::Traffic);
                }
            }
        }
    }

    /// What must hold after any fault.
    pub fn check(mut self) {
        assert!(self.has_struck, "the failpoint was never reached");
        self.finish(Party::Target);
        for chore in [Chore::Traffic, Chore::WholePool, Chore::Leave, Chore::Traffic] {
            self.run(Party::Client, chore);
            self.run(Party::Bystander, chore);
        }
        self.site.until_in_use(0, 0);
        until("only the live clients are left", || self.site.entry().clients() == 2);
        let newcomer = self.site.client();
        until("the pool is full", || can_take(&newcomer, ELEMENTS, BUFFERS));
        assert!(self.needs_ct() || !can_take(&newcomer, ELEMENTS + 1, 0));

        let entries = self.site.svc.targets().unwrap();
        let entries: Vec<_> = entries.iter().map(|entry| (entry.pid(), entry.is_stale())).collect();
        assert_eq!(entries, [(self.process(Party::Target).pid(), false)]);
        let sockets = self.site.svc.dir().join("svc249/targets");
        until("no dead target's socket is left", || sockets.read_dir().unwrap().count() == 1);
        journal::audit(self.site.root(), self.a_target_ended, &self.killed_clients);
    }
}
