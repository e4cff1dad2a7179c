/**
 * The module's options, and its place in Nest's lifecycle. It is two modules, since it must run both before and after
 * the hooks of all others. Each passes its hooks to the one `RunningApplication` of the application.
 */
import { Dependencies, type DynamicModule } from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, LazyModuleLoader, ModulesContainer } from '@nestjs/core';
import { checkDelay, checkOptional, checkOptions } from '../../core/options.js';
import { RunningApplication, type ModuleSettings } from './application.js';
import { errorFilter } from './error-filter.js';
import { disconnectInterceptor } from './http.js';
import { Container } from './internals.js';

const WHERE = 'ContextModule.forRoot';

/**
 * The options of `ContextModule.forRoot`.
 *
 * @example
 * const options: ContextModuleOptions = { drainMs: 20_000, warnAfterMs: 5000 };
 */
export interface ContextModuleOptions {
  /** How long a shutdown waits for requests, locks and transactions, not counting a grace period. @default 10000 */
  readonly drainMs?: number | undefined;
  /** Logs a lock or transaction once it has been held for this long. @default no warning */
  readonly warnAfterMs?: number | undefined;
  /** Aborts `currentSignal()` when the HTTP client goes away before it has its answer. @default false */
  readonly abortOnDisconnect?: boolean | undefined;
}

/**
 * Lets locks and transactions finish before a NestJS application closes its databases, answers their errors over
 * HTTP, and lets `@transactional()` use the application's `Transactions`. The decorators work without it.
 *
 * @example
 * const imports = [ContextModule.forRoot({ drainMs: 20_000, warnAfterMs: 5000, abortOnDisconnect: true })];
 */
// eslint-disable-next-line @typescript-eslint/no-extraneous-class -- Nest's convention for a module with options
export class ContextModule {
  /** Nest would take the bare class for an empty module, and nothing would be drained. */
  private constructor() {
    throw new TypeError('Import ContextModule.forRoot(), not ContextModule itself.');
  }

  /** Import the result in any one module of the application. */
  static forRoot(options: ContextModuleOptions = {}): DynamicModule {
    const settings = settingsOf(options);
    const inject = [ModulesContainer, ApplicationConfig, HttpAdapterHost, LazyModuleLoader];
    const providers = [
      { provide: RunningApplication, inject, useFactory: install.bind(undefined, settings) },
      // Nest can be set to tell dynamic modules apart by their JSON. Factories look alike there, so add the settings.
      { provide: WHERE, useValue: settings },
    ];
    for (const module of [ContextRootModule, ContextLastModule]) Dependencies(RunningApplication)(module);
    return { module: ContextRootModule, providers, imports: [{ module: ContextLastModule, providers }] };
  }
}

/** It starts after every other module, and shuts down before them. */
class ContextRootModule {
  constructor(private readonly app: RunningApplication) {}

  configure(): void {
    this.app.watchRequests();
  }

  onModuleInit(): void {
    this.app.start();
  }

  onModuleDestroy(): Promise<void> {
    return this.app.beginShutdown();
  }

  beforeApplicationShutdown(): void {
    this.app.shutdown?.beginGrace();
  }
}

/** It shuts down after every other module. */
class ContextLastModule {
  constructor(private readonly app: RunningApplication) {}

  beforeApplicationShutdown(): void {
    this.app.shutdown?.endGrace();
  }

  onApplicationShutdown(): Promise<void> {
    return this.app.finishShutdown();
  }
}

function settingsOf(options: ContextModuleOptions): ModuleSettings {
  checkOptions(WHERE, options, ['drainMs', 'warnAfterMs', 'abortOnDisconnect']);
  const { drainMs = 10_000, warnAfterMs, abortOnDisconnect = false } = options;
  if (drainMs !== Infinity) checkDelay(WHERE, 'drainMs', drainMs);
  if (warnAfterMs !== undefined) checkDelay(WHERE, 'warnAfterMs', warnAfterMs, 1);
  checkOptional(WHERE, 'abortOnDisconnect', abortOnDisconnect, 'boolean');
  return { drainMs, warnAfterMs, abortOnDisconnect };
}

type Injected = [ModulesContainer, ApplicationConfig, HttpAdapterHost, LazyModuleLoader];

/** By application, since `forRoot` may be imported several times. */
const installed = new WeakMap<ModulesContainer, RunningApplication>();

function install(
  settings: ModuleSettings,
  ...[modules, config, adapterHost, loader]: Injected
): RunningApplication {
  const earlier = installed.get(modules);
  if (earlier && JSON.stringify(earlier.settings) === JSON.stringify(settings)) return earlier;
  if (earlier) throw new TypeError(`${WHERE}: it is imported twice, with different options. Import it once.`);
  const container = new Container(modules, config, ContextRootModule, ContextLastModule);
  const app = new RunningApplication(settings, container, adapterHost);
  installed.set(modules, app);

  container.addLastFilter(errorFilter(adapterHost));
  if (settings.abortOnDisconnect) container.addFirstInterceptor(disconnectInterceptor);
  // On Express, middleware from `configure` would see a request only after its body. Fastify accepts none earlier.
  if (app.httpAdapter?.getType() === 'express') app.watchRequests();
  const load = loader.load.bind(loader);
  loader.load = (...args) => load(...args).finally(() => app.registerInstances());
  return app;
}
