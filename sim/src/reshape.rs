//! An operator who adds, drains and removes nodes at random, while a storm goes on.

use crate::World;
use crate::storm::{pick, some_time};
use bidcast_client::{Client, Member, Role};
use bidcast_protocol::ids::NodeId;
use bidcast_protocol::time::Duration;
use fastrand::Rng;
use std::cell::Cell;
use std::rc::Rc;

const CHANGES_MAX: usize = 4;

#[derive(Debug)]
enum Change {
    Add(Member),
    Assign(NodeId, Role),
}

/// The changes of one storm.
pub(crate) struct Reshaping {
    random: Rng,
    changes: Vec<Change>,
    /// The fewest nodes that hold data at any time, whichever changes are made.
    pub(crate) least_nodes: usize,
}

impl Reshaping {
    /// Picks the changes, and starts the machines that are to be added.
    pub(crate) fn new(world: &mut World, mut random: Rng) -> Self {
        let (setup, map) = (*world.setup(), world.map().clone());
        let mut nodes: Vec<_> = map.nodes().iter().map(|it| it.id).collect();
        let mut least_nodes = nodes.iter().filter(|&&it| map.role(it).stays()).count();
        let mut changes = Vec::new();
        for _ in 0..if setup.spares == 0 { 0 } else { random.usize(1..=CHANGES_MAX) } {
            let has_spare = world.node_ids().count() < usize::from(setup.nodes + setup.spares);
            if has_spare && random.bool() {
                let member = world.install(setup.disk_bytes * pick(&mut random, &[1, 1, 2]));
                nodes.push(member.id);
                changes.push(Change::Add(member));
            } else {
                use Role::*;
                let role = pick(&mut random, &[Removing, Removing, Draining, Active, Maintenance]);
                least_nodes = least_nodes.saturating_sub(usize::from(!role.stays()));
                changes.push(Change::Assign(pick(&mut random, &nodes), role));
            }
        }
        Self { random, changes, least_nodes }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// Asks for the changes one by one, and counts itself among those `working` meanwhile. The
    /// cluster may refuse any, or be in no state to hear it.
    pub(crate) fn start(
        self,
        world: &mut World,
        operator: Client,
        may_lower: bool,
        working: Rc<Cell<usize>>,
    ) {
        let (Self { mut random, changes, .. }, timer) = (self, world.timer());
        world.log(format_args!("{changes:?}"));
        working.set(working.get() + 1);
        world.spawn(async move {
            for change in changes {
                timer.sleep(some_time(&mut random, Duration::from_secs(6))).await;
                match change {
                    Change::Add(member) => operator.add_node(member).await.ok(),
                    Change::Assign(node, role) => {
                        operator.set_role(node, role, may_lower).await.ok()
                    }
                };
            }
            working.set(working.get() - 1);
        });
    }
}
