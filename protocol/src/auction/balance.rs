//! Gives lots to the nodes that outbid their holders, the lowest holder's first.
//!
//! A lot changes hands only if the winner, with it, still bids more than the holder does. Each move
//! thus makes the shares more even, and none is undone. A lot that is large beside a node's share
//! is split first, so that no more moves than must.

use super::hall::{Hall, Kind, Party};
use crate::ids::NodeId;
use crate::map::Span;
use std::collections::{BTreeMap, BTreeSet};

/// The most moves in one sitting.
const MOVES_MAX: usize = 128;

impl Kind {
    /// A lot that moves is at most one part in this many of a node's fair share. Chunks even out
    /// within their groups, and each group costs multicast addresses, so those are coarser.
    fn pieces(self) -> f64 {
        match self {
            Self::Partitions => 12.0,
            Self::Groups => 6.0,
        }
    }
}

struct Sale {
    lot: usize,
    loser: NodeId,
    winner: NodeId,
    /// The addresses that change hands.
    size: u64,
}

struct Round<'a> {
    kind: Kind,
    is_divisible: &'a dyn Fn(Span) -> bool,
    /// For each node, the lots that it could yet lose, each with the addresses left of it.
    lots: BTreeMap<NodeId, BTreeMap<usize, u64>>,
    /// The addresses that are a piece, for each byte of a node's capacity.
    piece_per_byte: f64,
}

/// Makes the moves, unless they need lots split first; then it returns those, and changes nothing.
pub(super) fn run(
    hall: &mut Hall,
    kind: Kind,
    is_divisible: &dyn Fn(Span) -> bool,
    is_pinned: &dyn Fn(usize) -> bool,
) -> Vec<Span> {
    let tenders = || hall.parties.iter().filter(|it| !it.is_out).flat_map(|it| &it.tender);
    let held: f64 = tenders().map(|it| it.held[kind as usize] as f64).sum();
    let capacity: f64 = tenders().map(|it| it.capacity_bytes as f64).sum();
    let piece_per_byte = held / capacity.max(1.0) / kind.pieces();
    let mut round = Round { kind, is_divisible, lots: BTreeMap::new(), piece_per_byte };
    for (lot, group) in hall.groups(kind).iter().enumerate().filter(|(lot, _)| !is_pinned(*lot)) {
        for (_, node) in group.select(group.staying()) {
            round.lots.entry(node).or_default().insert(lot, group.span.size());
        }
    }

    let (parties, mut sales, mut coarse) = (hall.parties.clone(), Vec::new(), BTreeSet::new());
    while let Some(sale) = round.next_sale(hall).filter(|_| sales.len() < MOVES_MAX) {
        let group = &hall.groups(kind)[sale.lot];
        if sale.size < group.span.size() {
            coarse.insert(group.span);
        }
        // An address changes one holder at a time.
        for lots in round.lots.values_mut() {
            lots.entry(sale.lot).and_modify(|left| *left -= sale.size);
        }
        hall.shift(kind, sale.size, Some(sale.loser), sale.winner);
        sales.push(sale);
    }
    hall.parties = parties;
    for sale in sales.into_iter().filter(|_| coarse.is_empty()) {
        hall.swap(kind, sale.lot, sale.loser, sale.winner);
    }
    coarse.into_iter().collect()
}

impl Round<'_> {
    fn next_sale(&self, hall: &Hall) -> Option<Sale> {
        let ranked = |bid: &dyn Fn(&Party) -> Option<f64>| {
            let mut bids: Vec<_> =
                hall.parties.iter().filter_map(|it| Some((bid(it)?, it))).collect();
            bids.sort_by(|a, b| a.0.total_cmp(&b.0));
            bids
        };
        let challengers = ranked(&|it| Some(-it.offer()?.to_win(self.kind, 0, 0)));
        ranked(&|it| Some(it.tender.as_ref()?.to_keep(self.kind))).into_iter().find_map(
            |(bid, loser)| {
                let mut higher = challengers.iter().take_while(|(other, _)| -other > bid);
                higher.find_map(|(_, winner)| self.sale(hall, loser, winner))
            },
        )
    }

    /// The largest lot of `loser` that is fine enough and that `winner` outbids it for; or else a
    /// piece of the smallest coarse one.
    fn sale(&self, hall: &Hall, loser: &Party, winner: &Party) -> Option<Sale> {
        let (kind, holder, challenger) = (self.kind, loser.tender.as_ref()?, winner.offer()?);
        let capacity = holder.capacity_bytes.min(challenger.capacity_bytes) as f64;
        let piece = (self.piece_per_byte * capacity).min(Span::SPACE as f64 / kind.pieces());
        #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "0 to 2^32")]
        let piece = (piece as u64).max(hall.map.granule().into());
        let lots = self.lots.get(&loser.node)?.iter().filter(|(_, left)| **left > 0);
        let sales = lots.filter_map(|(&lot, &left)| {
            let group = &hall.groups(kind)[lot];
            let is_coarse = group.span.size() > piece && (self.is_divisible)(group.span);
            let size = if is_coarse { left.min(piece) } else { left };
            let bytes = holder.bytes_of(kind, size);
            let wins = challenger.to_win(kind, size, bytes) > holder.to_keep(kind)
                && bytes < challenger.free_bytes
                && hall.can_swap(kind, group, loser, winner);
            let rank = if group.span.size() > piece { piece + left } else { piece - left };
            wins.then_some((rank, Sale { lot, loser: loser.node, winner: winner.node, size }))
        });
        sales.min_by_key(|(rank, _)| *rank).map(|(_, sale)| sale)
    }
}
