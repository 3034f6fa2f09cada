class_path: gradient_steps.GradientSteps
init_args: {steps: 8, width: 16}
