//! Measures the lookup tree in a simulated fat tree, and compares it with lookup by servers.

use bidcast_protocol::wire::switches::SwitchReport;
use bidcast_sim::lookup::{Comparison, Costs, Datacentre, Layout, lookup_rules};
use clap::Parser;
use openflow_agent::controller::Limits;
use std::error::Error;
use std::process::ExitCode;

/// Has the real controller discover and program a fat tree of real switch agents, with stand-ins
/// for the servers. Then counts their rules, and what gets cost there, with Chord, and with one-hop
/// routing.
#[derive(Parser)]
struct Arguments {
    /// The servers
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u16).range(1..=4096))]
    servers: u16,
    /// The ports of each switch
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u8).range(2..=48))]
    ports: u8,
    /// The gets to sample
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u32).range(1..))]
    gets: u32,
    /// The seed of the keys, the clients and Chord's identifiers
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// For the model: a server's time for one step of a lookup, where serving a get takes 1
    #[arg(long, default_value_t = 1.0, value_parser = cost)]
    lookup_cost: f64,
    /// For the model: the time to cross a link, in the same unit
    #[arg(long, default_value_t = 0.05, value_parser = cost)]
    link_cost: f64,
}

fn cost(text: &str) -> Result<f64, &'static str> {
    let cost = text.parse().ok().filter(|it| (0.0..f64::INFINITY).contains(it));
    cost.ok_or("a cost is a number of 0 or more")
}

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}

fn run(arguments: &Arguments) -> Result<ExitCode, Box<dyn Error>> {
    let &Arguments { servers, ports, gets, seed, lookup_cost, link_cost } = arguments;
    let layout = Layout::fat_tree(ports.into(), servers.into())
        .ok_or(format!("a fat tree of {ports}-port switches can't hold {servers} servers"))?;
    let mut centre = Datacentre::new(layout, Limits::default())?;
    let switches = centre.settle();
    println!(
        "Simulated: {servers} stand-in servers, {} switches of {ports} ports.",
        switches.len()
    );
    println!("\nThe most in one switch, as it lists them:");
    print_tiers(centre.layout(), &switches);

    let Comparison { bidcast, one_hop, chord } = Comparison::run(&mut centre, gets as usize, seed);
    let schemes = [("Bidcast", bidcast), ("One-hop", one_hop), ("Chord", chord)];
    println!("\nCounted for each of {gets} gets, with its reply:");
    println!("SCHEME   MESSAGES   LINKS  LOOKUPS ON SERVERS  FAILED");
    for (name, it) in schemes {
        let [messages, links, lookups] = [it.messages, it.links, it.lookups].map(|n| it.each(n));
        println!("{name:<8} {messages:>8.2} {links:>7.2} {lookups:>19.2} {:>7}", it.failures);
    }

    let costs = Costs { lookup: lookup_cost, link: link_cost };
    println!("\nModelled, if a get costs 1, a lookup {lookup_cost} and a link {link_cost}:");
    println!("AGAINST  BIDCAST'S THROUGHPUT  ITS LATENCY");
    for (name, it) in &schemes[1..] {
        let throughput = it.work(costs) / bidcast.work(costs);
        let latency = bidcast.latency(costs) / it.latency(costs);
        println!("{name:<8} {throughput:>19.2}x {latency:>11.2}x");
    }
    println!(
        "MetaFlow's authors report up to 3.2x the throughput of such schemes, and 0.2x the latency."
    );
    Ok(u8::from(schemes.iter().any(|(_, it)| it.failures > 0)).into())
}

fn print_tiers(layout: &Layout, switches: &[SwitchReport]) {
    println!("TIER         SWITCHES  LOOKUP RULES  ALL RULES  GROUPS");
    for (tier, name) in ["core", "aggregation", "edge"].into_iter().enumerate() {
        let members = || switches.iter().enumerate().filter(|&(at, _)| layout.tier(at) == tier);
        let most =
            |count: fn(&SwitchReport) -> usize| members().map(|it| count(it.1)).max().unwrap_or(0);
        let (lookup, all) = (most(lookup_rules), most(|it| it.flows.len()));
        let groups = most(|it| it.groups.len());
        println!("{name:<12} {:>8} {lookup:>13} {all:>10} {groups:>7}", members().count());
    }
}
