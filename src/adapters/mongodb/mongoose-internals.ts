/** Every member of Mongoose that the driver uses and Mongoose doesn't publish. */
import type { ClientSession, MongoClient } from 'mongodb';
import { isObject } from '../../core/thenable.js';
import { checkMembers } from '../databases/drivers.js';
import { findRouted } from './client.js';
import { overrideMethod } from './overrides.js';

export interface ConnectionInternals {
  readonly base: { readonly Model: { readonly prototype: object } };
  readonly db?: object;
  readonly readyState: number;
  readonly models: Record<string, MongooseModel>;
  readonly collections: Record<string, { readonly collection?: object | null }>;
  /** Its parent and children by `useDb`, which share its client. */
  readonly otherDbs: ConnectionInternals[];
  getClient(): MongoClient | undefined;
  startSession(): Promise<ClientSession>;
  on(event: 'model', listener: (model: MongooseModel) => void): unknown;
  on(event: 'buffer', listener: () => void): unknown;
  prependListener(event: 'connected', listener: () => void): unknown;
}

export interface MongooseModel {
  readonly _middleware: Middleware;
  /** Where Mongoose 9 keeps the hooks of `save`. */
  readonly prototype: { readonly $__middleware?: Middleware };
}

interface Middleware {
  pre(name: string, hook: (this: Document) => void): unknown;
}

interface Document {
  $isNew: boolean;
  /** `version` says whether the next save checks and raises the version. */
  readonly $__: { version?: number; savedState?: object };
  readonly $__schema: { readonly options: { readonly versionKey?: string | false } };
  readonly constructor: { readonly db?: { getClient(): object | undefined } };
  $__dirty(): { readonly path: string; readonly value: unknown }[];
  $__getValue(path: string): unknown;
  $__setValue(path: string, value: unknown): unknown;
  $getAllSubdocs(): Document[];
  $isDeleted(value?: boolean): boolean;
  markModified(path: string): void;
}

/** A Mongoose array, which keeps its changes as operators such as `$push`. */
interface TrackedArray {
  $atomics(): object;
  _registerAtomic(operator: '$set', value: unknown): unknown;
}

const tracked = /* @__PURE__ */ new WeakSet();

export function checkConnection({ otherDbs, base }: ConnectionInternals): void {
  const methods = ['$__dirty', '$__getValue', '$__setValue', '$getAllSubdocs'];
  const members = methods.map((name) => [name, name in base.Model.prototype] as const);
  checkMembers('mongooseDriver', 'Mongoose', { otherDbs, ...Object.fromEntries(members) });
}

/**
 * Mongoose forgets a document's changes once it has sent them. After a rollback they are unsaved again, and
 * without this a second `save()` would succeed and write nothing.
 */
export function trackDocuments(model: MongooseModel): MongooseModel {
  if (tracked.has(model)) return model;
  checkMembers('mongooseDriver', 'Mongoose', { _middleware: model._middleware });
  tracked.add(model);
  // The schema's hooks were copied when the model was compiled, so a new one must go to the copies.
  for (const middleware of [model._middleware, model.prototype.$__middleware]) {
    if (!middleware || tracked.has(middleware)) continue;
    tracked.add(middleware);
    for (const name of ['save', 'deleteOne']) middleware.pre(name, builtInHook());
  }
  for (const name of ['insertMany', 'bulkSave']) {
    overrideMethod(model, name, async (original, args) => {
      for (const each of [args[0]].flat()) if (isObject(each) && '$__' in each) noteWrite(each as never);
      return await original(...args);
    });
  }
  return model;
}

/** The hook has the mark of Mongoose's own hooks, so that `middleware: false` doesn't skip it. */
function builtInHook(): (this: Document) => void {
  function hook(this: Document): void {
    noteWrite(this);
  }
  return Object.assign(hook, { [Symbol.for('mongoose:built-in-middleware')]: true });
}

function noteWrite(document: Document): void {
  const session = findRouted(document.constructor.db?.getClient())?.router.current();
  session?.undoSteps.push(rememberUnsaved(document));
}

/** Returns the function that marks as unsaved all that is unsaved now. It changes none of the user's values. */
function rememberUnsaved(document: Document): () => void {
  const { versionKey } = document.$__schema.options;
  const version = versionKey ? document.$__getValue(versionKey) : undefined;
  const versioning = document.$__.version;
  const wasDeleted = document.$isDeleted();
  const newOnes = [document, ...document.$getAllSubdocs()].filter((each) => each.$isNew);
  const changes = document.$__dirty().map(({ path, value }) => ({
    path,
    operators: isTrackedArray(value) ? value.$atomics() : undefined,
  }));

  return () => {
    if (versionKey) document.$__setValue(versionKey, version);
    if (versioning) document.$__.version = (document.$__.version ?? 0) | versioning;
    // Setting a path to the value that Mongoose believes to be stored would mark it as saved again.
    document.$__.savedState = undefined;
    document.$isDeleted(wasDeleted);
    for (const each of newOnes) each.$isNew = true;
    for (const { path, operators } of changes) {
      const value = document.$__getValue(path);
      if (isTrackedArray(value)) restoreOperators(value, operators ?? {});
      document.markModified(path);
    }
  };
}

/** Gives an array back the `operators` that a rolled-back save has sent, along with any that it has got since. */
function restoreOperators(array: TrackedArray, operators: object): void {
  const present = array.$atomics();
  const isPartial = Object.keys(operators).length > 0 && !('$set' in operators);
  if (isPartial && present === operators) return;
  if (isPartial && Object.keys(present).length === 0) Object.assign(present, operators);
  // Two sets of operators can't be sent as one, so the whole array is written, as Mongoose itself does then.
  else array._registerAtomic('$set', array);
}

function isTrackedArray(value: unknown): value is TrackedArray {
  return Array.isArray(value) && typeof Reflect.get(value, '$atomics') === 'function';
}
