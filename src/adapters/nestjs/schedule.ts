import type { ModulesContainer } from '@nestjs/core';

/** As much of the class in `@nestjs/schedule` as is needed here. That package needn't be installed. */
interface SchedulerRegistry {
  getCronJobs(): Map<string, { stop(): unknown }>;
  getIntervals(): string[];
  getInterval(name: string): NodeJS.Timeout;
  getTimeouts(): string[];
  getTimeout(name: string): NodeJS.Timeout;
}

/**
 * Lets `@nestjs/schedule` start no more jobs. By itself it stops only after the providers have closed their pools.
 * The jobs stay in the registry, where the user's own shutdown hooks may look for them.
 */
export function stopScheduledJobs(modules: ModulesContainer): void {
  for (const { providers } of modules.values()) {
    for (const provider of providers.values()) {
      if (provider.name !== 'SchedulerRegistry' || !isRegistry(provider.instance)) continue;
      const registry = provider.instance;
      for (const job of registry.getCronJobs().values()) job.stop();
      for (const name of registry.getIntervals()) clearInterval(registry.getInterval(name));
      for (const name of registry.getTimeouts()) clearTimeout(registry.getTimeout(name));
    }
  }
}

function isRegistry(instance: unknown): instance is SchedulerRegistry {
  const methods = ['getCronJobs', 'getIntervals', 'getInterval', 'getTimeouts', 'getTimeout'];
  return methods.every((name) => name in Object(instance));
}
