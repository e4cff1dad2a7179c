/** Every member of NestJS that this package uses and Nest doesn't publish. They are checked at start. */
import type { ExceptionFilter, NestInterceptor, Type } from '@nestjs/common';
import type { ApplicationConfig, ModulesContainer } from '@nestjs/core';
import { isObject } from '../../core/thenable.js';
import { checkMembers } from '../databases/drivers.js';

type Module = ModulesContainer extends Map<string, infer Value> ? Value : never;
/** Nest's record of one provider, controller, enhancer or middleware. */
type Wrapper = Module['providers'] extends Map<unknown, infer Value> ? Value : never;

const OF_MODULE = ['distance', 'metatype', 'providers', 'controllers', 'injectables', 'middlewares'];
const OF_WRAPPER = [
  ...['instance', 'isTransient', 'isDependencyTreeStatic', 'getStaticTransientInstances'],
  ...['getInstanceByContextId', 'getCtorMetadata'],
];
const OF_CONFIG = ['getGlobalFilters', 'getGlobalInterceptors'];

function checkNestMembers(object: object, names: readonly string[]): void {
  const members = Object.fromEntries(names.map((name) => [name, name in object]));
  checkMembers('ContextModule.forRoot', 'NestJS', members);
}

/** One application's modules and what they provide. A *singleton* is an instance that belongs to no request. */
export class Container {
  private readonly watched = new WeakSet<Wrapper>();

  /** `first` and `last` are the package's own modules, which are to shut down first and last. */
  constructor(
    private readonly modules: ModulesContainer,
    private readonly config: ApplicationConfig,
    private readonly first: Type,
    private readonly last: Type,
  ) {
    checkNestMembers(config, OF_CONFIG);
    for (const module of modules.values()) {
      checkNestMembers(module, OF_MODULE);
      // Nest shuts modules down by their distance from the root, nearest first.
      if (module.metatype === first) module.distance = -1;
      if (module.metatype === last) module.distance = Infinity;
    }
    for (const wrapper of this.wrappers()) checkNestMembers(wrapper, OF_WRAPPER);
  }

  /** Nest tries filters from last to first. With `APP_FILTER`, the order of the user's imports would decide our place. */
  addLastFilter(filter: ExceptionFilter): void {
    this.config.getGlobalFilters().unshift(filter);
  }

  addFirstInterceptor(interceptor: NestInterceptor): void {
    this.config.getGlobalInterceptors().unshift(interceptor);
  }

  /** Returns the singletons that exist so far, and Nest's placeholders for other instances. It is safe at any time. */
  instances(): object[] {
    return this.wrappers().flatMap(instancesOf);
  }

  /** Call it only once the application has been built: see `singletonsOf`. */
  singletons(): object[] {
    return this.wrappers().flatMap(singletonsOf);
  }

  /** Returns the singleton `instance`, all that is injected into it, all that is injected into those, and so on. */
  withDependencies(instance: object): object[] {
    const found = new Set(this.wrappers().filter((wrapper) => singletonsOf(wrapper).includes(instance)));
    for (const wrapper of found) {
      (wrapper.getCtorMetadata() as Wrapper[] | undefined)?.forEach((dependency) => found.add(dependency));
    }
    return [...found].flatMap(singletonsOf);
  }

  /** Tells `listener` of each instance that exists, and of each that Nest hands out later, in any scope. */
  watchInstances(listener: (instance: object) => void): void {
    for (const wrapper of this.wrappers()) {
      if (this.watched.has(wrapper)) continue;
      this.watched.add(wrapper);
      instancesOf(wrapper).forEach(listener);
      const getInstance = wrapper.getInstanceByContextId.bind(wrapper);
      wrapper.getInstanceByContextId = (...args) => {
        const found = getInstance(...args);
        if (isObject(found.instance)) listener(found.instance);
        return found;
      };
    }
  }

  private wrappers(): Wrapper[] {
    return [...this.modules.values()]
      .filter(({ metatype }) => metatype !== this.first && metatype !== this.last)
      .flatMap((module) => [module.providers, module.controllers, module.injectables, module.middlewares])
      .flatMap((wrappers) => [...wrappers.values()]);
  }
}

function instancesOf(wrapper: Wrapper): object[] {
  const hosts = wrapper.isTransient ? wrapper.getStaticTransientInstances() : [wrapper];
  return hosts.map((host) => host?.instance).filter(isObject);
}

/** Nest caches the first result of `isDependencyTreeStatic`, which may be wrong while the application is being built. */
function singletonsOf(wrapper: Wrapper): object[] {
  return wrapper.isDependencyTreeStatic() ? instancesOf(wrapper) : [];
}
