import type { DynamicModule } from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { checkDelay, checkOptional, checkOptions } from '../../core/options.js';
import { disconnectInterceptor } from './disconnect.js';
import { errorFilter } from './error-filter.js';
import { Lifecycle } from './lifecycle.js';
import { Requests } from './requests.js';

const WHERE = 'ContextModule.forRoot';

/**
 * The options of `ContextModule.forRoot`.
 *
 * @example
 * const options: ContextModuleOptions = { drainMs: 20_000, warnAfterMs: 5000 };
 */
export interface ContextModuleOptions {
  /** How long a shutdown waits for requests, locks and transactions. @default 10000 */
  readonly drainMs?: number | undefined;
  /** Logs a lock or transaction once it has been held for this long. @default no warning */
  readonly warnAfterMs?: number | undefined;
  /** Aborts `currentSignal()` when the HTTP client goes away before it has its answer. @default false */
  readonly abortOnDisconnect?: boolean | undefined;
}

/**
 * Lets locks and transactions finish before a NestJS application shuts down, and answers their errors over HTTP.
 * The decorators work without it.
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

  /** Import what this gives in any one module of the application. */
  static forRoot(options: ContextModuleOptions = {}): DynamicModule {
    const settings = settingsOf(options);
    const provider = {
      provide: Lifecycle,
      inject: [ModulesContainer, ApplicationConfig, HttpAdapterHost],
      useFactory: install.bind(undefined, settings),
    };
    // Nest can be set to tell dynamic modules apart by their JSON, in which all factories look alike.
    return { module: ContextRootModule, providers: [provider, { provide: WHERE, useValue: settings }] };
  }
}

// eslint-disable-next-line @typescript-eslint/no-extraneous-class -- a Nest module is an empty class
class ContextRootModule {}

interface Settings {
  readonly drainMs: number;
  readonly warnAfterMs: number | undefined;
  readonly abortOnDisconnect: boolean;
}

function settingsOf(options: ContextModuleOptions): Settings {
  checkOptions(WHERE, options, ['drainMs', 'warnAfterMs', 'abortOnDisconnect']);
  const { drainMs = 10_000, warnAfterMs, abortOnDisconnect = false } = options;
  if (drainMs !== Infinity) checkDelay(WHERE, 'drainMs', drainMs);
  if (warnAfterMs !== undefined) checkDelay(WHERE, 'warnAfterMs', warnAfterMs, 1);
  checkOptional(WHERE, 'abortOnDisconnect', abortOnDisconnect, 'boolean');
  return { drainMs, warnAfterMs, abortOnDisconnect };
}

const installed = new WeakMap<ModulesContainer, Settings>();

function install(
  settings: Settings,
  modules: ModulesContainer,
  config: ApplicationConfig,
  adapterHost: HttpAdapterHost,
): Lifecycle | null {
  const earlier = installed.get(modules);
  if (JSON.stringify(earlier) === JSON.stringify(settings)) return null;
  if (earlier) throw new TypeError(`${WHERE}: it is imported twice, with different options. Import it once.`);
  installed.set(modules, settings);

  // Nest shuts modules down by their distance from the root, nearest first, and the root's is 0 or more.
  for (const module of modules.values()) if (module.metatype === ContextRootModule) module.distance = -1;

  // Of the global enhancers, the first filter is tried last, and the first guard and interceptor run first.
  // With APP_FILTER and its like, the place would depend on the order of the user's imports.
  const requests = new Requests();
  config.getGlobalFilters().unshift(errorFilter(adapterHost));
  config.getGlobalGuards().unshift(requests);
  if (settings.abortOnDisconnect) config.getGlobalInterceptors().unshift(disconnectInterceptor);
  return new Lifecycle(settings, requests, modules);
}
