//! What `outlast-testing` needs of a builder. It is no part of the public API, and can change in any release.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use outlast_core::{
    Context, Invalid, Payload,
    engine::{ANY_VERSION, Code, route::Address},
};

use crate::{ActivityContext, WorkerBuilder, registry::Handler, retention::Retention};

impl WorkerBuilder {
    /// Serves every task queue, with the code of `top` in place of any that has the same name and version.
    /// There the version `"*"` takes the place of all.
    #[doc(hidden)]
    pub fn overlaid(mut self, top: Self) -> Self {
        self.checked = self.checked.and(top.checked);
        // Its rounds would stop a skipping clock each minute, and purge what the test means to read.
        self.retention = Retention::default();
        self.registry.serves_every_queue = true;
        self.registry.replays_cold = true;
        // So would its readings, and a test must not depend on how busy the machine is.
        self.scheduling.pressure.turn_off();
        self.registry.threads.uses_runtime.store(true, Relaxed);
        self.registry.pools.retain(|name, _| !top.registry.activities.contains_key(name));
        self.registry.pools.extend(top.registry.pools);
        self.registry.activities.extend(top.registry.activities);
        for (name, operations) in top.registry.entities {
            self.registry.entities.entry(name).or_default().extend(operations);
        }
        for (name, versions) in top.registry.orchestrations {
            let beneath = self.registry.orchestrations.entry(name).or_default();
            if versions.contains_key(ANY_VERSION) {
                beneath.clear();
            }
            beneath.extend(versions);
        }
        self
    }

    /// Shows the input each time that code which is registered so far begins to run.
    #[doc(hidden)]
    pub fn observed(
        mut self,
        activity: impl Fn(&ActivityContext, &Payload) + Clone + Send + Sync + 'static,
        orchestration: impl Fn(&Context, &Payload) + Clone + Send + Sync + 'static,
    ) -> Self {
        self.registry.activities.values_mut().for_each(|handler| observe(handler, activity.clone()));
        let all_code = self.registry.orchestrations.values_mut().flat_map(|versions| versions.values_mut());
        all_code.for_each(|code| observe(code, orchestration.clone()));
        self
    }

    /// What finds the code for an orchestration's name and version, as a worker would.
    #[doc(hidden)]
    pub fn into_code(mut self) -> Result<impl Fn(&str, Option<&str>) -> Option<Code> + Send + Sync, Invalid> {
        self.checked?;
        self.registry.serves_every_queue = true;
        let registry = self.registry;
        Ok(move |name: &str, version: Option<&str>| {
            registry.orchestration(Address { version, ..Address::plain(name) }).cloned()
        })
    }
}

fn observe<C: 'static>(handler: &mut Handler<C>, observer: impl Fn(&C, &Payload) + Send + Sync + 'static) {
    let inner = handler.clone();
    *handler = Arc::new(move |context, input| {
        observer(&context, &input);
        inner(context, input)
    });
}
