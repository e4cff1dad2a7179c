export function hasDecorator(code: string): boolean;
export function reachesDecorator(path: string): boolean;
