/** What the cases share. Nothing in this folder runs: it is only compiled. */
import type { Failure } from 'context-decorators';

/* eslint-disable @typescript-eslint/no-unnecessary-type-parameters -- the one way to test for identical types */
type Same<A, B> = (<X>() => X extends A ? 1 : 2) extends <X>() => X extends B ? 1 : 2 ? true : false;

/** `typeOf(value).is<Expected>()` compiles only if the two types are identical. */
export declare function typeOf<Actual>(value: Actual): {
  is<Expected>(...proof: Same<Actual, Expected> extends true ? [] : [got: Actual]): void;
};

export declare const plain: { enter(): string; exit(): void };
export declare const slowEnter: { enter(): Promise<number>; exit(): void };
export declare const slowExit: { enter(): boolean; exit(): Promise<void> };
export declare const forgiving: { enter(): void; exit(failure?: Failure): boolean };
export declare const slowForgiving: { enter(): void; exit(failure?: Failure): Promise<boolean> };

export interface Cursor extends Disposable {
  row: number;
}
export interface Socket extends AsyncDisposable {
  port: number;
}
export declare const cursor: Cursor;
export declare const socket: Socket;

/** Stands for a method's body. */
export declare function work(): never;
